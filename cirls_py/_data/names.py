"""Find what the names in a formula stand for: columns, or the caller's variables."""

import ast
import copy
import re
import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .convert import PANDAS, pandas_or_array, to_pandas

_HANDLES_MISSING = re.compile(r"\b(isna|isnan|isnull|notna|notnull|isfinite|fillna)\(")


def caller_scopes(eval_env: Any) -> list[Any]:
    """Return the namespaces in which ``from_formula``, the caller, looks up variables."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return [eval_env.namespace]
    if isinstance(eval_env, Mapping):
        return [eval_env]
    if eval_env is not None and not (isinstance(eval_env, int | np.integer) and eval_env >= -1):
        raise TypeError(f"eval_env must be a stack depth, -1 or a dict, not {eval_env!r}.")
    if eval_env == -1:
        return []
    depth = int(eval_env or 0)
    frames: list[FrameType] = []
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and len(frames) <= depth:
        if frames or frame.f_code.co_name != "from_formula":
            frames.append(frame)
        frame = frame.f_back
    # statsmodels documents the caller as depth 0 but treats it as depth 1: serve both.
    return [scope for frame in frames[-2:] for scope in (frame.f_locals, frame.f_globals)]


class Names:
    """The names in a formula's Python expressions, by how they are used.

    Attributes
    ----------
    called : set of str
        Names of functions.
    values : Counter
        All other uses, ``Q("quoted name")`` among them.
    positional : set of str
        The values used outside keyword arguments such as ``knots=``: only these can be data.
    compared : set of str
        The values in comparisons, where NaN would count as False instead of as missing.
    levels : set of str
        The values that appear only as ``C(name)``.
    """

    def __init__(self, expressions: Iterable[str], scopes: list[Any]) -> None:
        self.called: set[str] = set()
        self.values: Counter[str] = Counter()
        self.positional: set[str] = set()
        self.compared: set[str] = set()
        self._scopes = scopes
        self._in_factor: Counter[str] = Counter()
        for expression in expressions:
            try:
                tree = ast.parse(expression.strip(), mode="eval")
            except SyntaxError as error:
                raise ValueError(
                    f"Cannot read {expression!r} in the formula: {error.msg}. Write a column "
                    'whose name is not a Python name as Q("its name").'
                ) from None
            self._visit(tree)
            if not _HANDLES_MISSING.search(expression):
                for node in ast.walk(tree):
                    if isinstance(node, ast.Compare):
                        self.compared.update(self._operands(node))
        self.levels = {name for name, n in self._in_factor.items() if n == self.values[name]}

    def _visit(self, node: ast.AST, in_keyword: bool = False) -> None:
        children = list(ast.iter_child_nodes(node))
        if (name := self._value_name(node)) is not None:
            self.values[name] += 1
            if not in_keyword:
                self.positional.add(name)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            self.called.add(node.func.id)
            children.remove(node.func)
            if node.func.id == "C" and node.args and (name := self._value_name(node.args[0])):
                self._in_factor[name] += 1
        for child in children:
            self._visit(child, in_keyword or isinstance(node, ast.keyword))

    def _operands(self, node: ast.AST) -> list[str]:
        if isinstance(node, ast.Compare | ast.BinOp | ast.UnaryOp):
            return [name for child in ast.iter_child_nodes(node) for name in self._operands(child)]
        name = self._value_name(node)
        return [] if name is None else [name]

    def _value_name(self, node: ast.AST) -> str | None:
        match node:
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return name
            case ast.Call(ast.Name("Q"), [ast.Name(holder)]):
                return next((x for x in self._meanings(holder) if isinstance(x, str)), None)
        return None

    def _meanings(self, name: str) -> list[Any]:
        return [scope[name] for scope in self._scopes if name in scope]

    def variables(self, columns: Iterable[str]) -> dict[str, Any]:
        """Return the caller's values for the names that are not columns, as they are now.

        A name that is called means a function: a matrix ``C`` does not hide ``C(g)``.
        """
        found = {}
        for name in sorted(self.called | set(self.values)):
            meanings = self._meanings(name)
            is_data = name in columns or (meanings and not callable(meanings[0]))
            if name in self.called and name in self.values and is_data:
                raise ValueError(
                    f"The formula uses {name!r} both as a variable and as the function {name}(). "
                    "Rename the variable."
                )
            if name in self.called:
                meanings = [meaning for meaning in meanings if callable(meaning)]
            if meanings and name not in columns:
                value = meanings[0]
                if isinstance(to_pandas(value), pd.Series):
                    value = pandas_or_array(value)
                mutable = isinstance(value, (np.ndarray, list, dict, *PANDAS))
                found[name] = copy.copy(value) if mutable else value
        return found
