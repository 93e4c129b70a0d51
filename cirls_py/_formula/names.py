"""Find what the names in a formula stand for: columns, or the caller's variables."""

import ast
import copy
import re
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from types import FrameType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy

from .._data.convert import PANDAS, pandas_or_array, to_pandas
from .syntax import Path, parse, uses, variable_name

# Namespaces, of which the first that has a name gives its value.
Scopes: TypeAlias = Sequence[Mapping[str, Any]]

_HANDLES_MISSING = re.compile(r"\b(isna|isnan|isnull|notna|notnull|isfinite|fillna)\(")


def caller_scopes(eval_env: Any) -> list[Mapping[str, Any]]:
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


class FormulaNames:
    """The names in a formula's Python expressions, by how they are used.

    Attributes
    ----------
    called : set of str
        Names of functions.
    values : list of str
        All other uses, ``Q("quoted name")`` among them.
    positional : set of str
        The values used outside keyword arguments such as ``knots=``: only these can be data.
    compared : set of str
        The values in comparisons, where NaN would count as False instead of as missing.
    levels : set of str
        The values that appear only as ``C(name)``.
    """

    def __init__(self, expressions: Iterable[str], scopes: Scopes) -> None:
        self.called: set[str] = set()
        self.positional: set[str] = set()
        self.compared: set[str] = set()
        self._scopes = scopes
        self._only_in_C: dict[str, bool] = {}
        for expression in expressions:
            handles_missing = _HANDLES_MISSING.search(expression) is not None
            for name, path in uses(_parsed(expression), self._name_of):
                self._note_use(name, path, handles_missing)
        self.values = list(self._only_in_C)
        self.levels = {name for name in self.values if self._only_in_C[name]}

    def _note_use(self, name: str, path: Path, handles_missing: bool) -> None:
        *above, node = path
        parent = above[-1] if above else None
        if isinstance(parent, ast.Call) and node is parent.func:
            self.called.add(name)
            return
        if isinstance(node, ast.Call):  # Q("name"), or Q(a variable that holds the name)
            self.called.add("Q")
            self._only_in_C |= {x.id: False for x in node.args if isinstance(x, ast.Name)}
        match parent:
            case ast.Call(ast.Name("C"), [first, *_]) if first is node:
                self._only_in_C.setdefault(name, True)
            case _:
                self._only_in_C[name] = False
        if not any(isinstance(part, ast.keyword) for part in above):
            self.positional.add(name)
        beyond_arithmetic = [x for x in above if not isinstance(x, ast.BinOp | ast.UnaryOp)]
        is_compared = beyond_arithmetic and isinstance(beyond_arithmetic[-1], ast.Compare)
        if is_compared and not handles_missing:
            self.compared.add(name)

    def _name_of(self, node: ast.expr) -> str | None:
        return variable_name(node, self._text_named)

    def _text_named(self, name: str) -> str | None:
        return next((x for x in self._meanings(name) if isinstance(x, str)), None)

    def _meanings(self, name: str) -> list[Any]:
        return [scope[name] for scope in self._scopes if name in scope]

    def variables(self, columns: Collection[str]) -> dict[str, Any]:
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
                found[name] = _snapshot(meanings[0])
        return found


def _parsed(expression: str) -> ast.expr:
    try:
        return parse(expression)
    except SyntaxError as error:
        raise ValueError(
            f"Cannot read {expression!r} in the formula: {error.msg}. Write a column "
            'whose name is not a Python name as Q("its name").'
        ) from None


def _snapshot(value: Any) -> Any:
    """Return a variable's value, out of reach of the caller's later changes."""
    if isinstance(to_pandas(value), pd.Series):
        value = pandas_or_array(value)
    is_mutable = isinstance(value, (np.ndarray, list, dict, *PANDAS))
    return copy.copy(value) if is_mutable else value
