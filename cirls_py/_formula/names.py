"""Find what the names in a formula stand for: columns, or the caller's variables."""

import ast
import copy
import re
import sys
from collections.abc import Iterable, Mapping
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._data.convert import PANDAS, pandas_or_array, to_pandas
from .syntax import uses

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

    def __init__(self, expressions: Iterable[str], scopes: list[Any]) -> None:
        self.called: set[str] = set()
        self.positional: set[str] = set()
        self.compared: set[str] = set()
        self._scopes = scopes
        only_in_C: dict[str, bool] = {}
        for expression in expressions:
            try:
                tree = ast.parse(expression.strip(), mode="eval")
            except SyntaxError as error:
                raise ValueError(
                    f"Cannot read {expression!r} in the formula: {error.msg}. Write a column "
                    'whose name is not a Python name as Q("its name").'
                ) from None
            for name, (*above, node) in uses(tree, self._value_name):
                call = above[-1] if isinstance(above[-1], ast.Call) else None
                if call and node is call.func:
                    self.called.add(name)
                    continue
                if isinstance(node, ast.Call):  # Q("name"), or Q(a variable that holds the name)
                    self.called.add("Q")
                    only_in_C |= {x.id: False for x in node.args if isinstance(x, ast.Name)}
                in_C = call and ast.unparse(call.func) == "C" and node is call.args[0]
                only_in_C[name] = bool(in_C) and only_in_C.get(name, True)
                if not any(isinstance(part, ast.keyword) for part in above):
                    self.positional.add(name)
                user = [x for x in above if not isinstance(x, ast.BinOp | ast.UnaryOp)][-1]
                if isinstance(user, ast.Compare) and not _HANDLES_MISSING.search(expression):
                    self.compared.add(name)
        self.values = list(only_in_C)
        self.levels = {name for name in only_in_C if only_in_C[name]}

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
