"""Evaluate a part of a formula's code apart from its engine, to see how it behaves."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .syntax import uses, variable_name


@dataclass(frozen=True)
class Scope:
    """The functions and variables that a formula knows by name.

    ``is_stateful(function, dotted)`` tells whether the engine remembers what a function learns
    from the data, when it is called by a plain name or by a dotted one.
    """

    names: Mapping[str, Any]
    is_stateful: Callable[[object, bool], bool]

    def evaluate(self, node: ast.expr, values: Mapping[str, Any]) -> Any:
        """Return a part's value, given some more names, or None if it raises an error."""
        names = {**self.names, **values}
        names["Q"] = names.__getitem__
        try:
            with np.errstate(all="ignore"):
                return eval(compile(ast.Expression(node), "<formula>", "eval"), names)
        except Exception:  # a user's function may raise anything
            return None

    def name_of(self, node: ast.AST) -> str | None:
        """Return the name of the variable that a node is, if it is one."""
        return variable_name(node, self.names.get)

    def names_in(self, node: ast.expr) -> set[str]:
        return {name for name, _ in uses(node, self.name_of)}

    def is_engine_call(self, node: ast.AST) -> bool:
        """Tell whether a node calls ``C`` or a transform whose state the engine keeps."""
        if not isinstance(node, ast.Call) or self.name_of(node) is not None:
            return False
        if self.name_of(node.func) == "C":
            return True
        dotted = not isinstance(node.func, ast.Name)
        return self.is_stateful(self.evaluate(node.func, {}), dotted)
