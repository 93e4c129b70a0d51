"""Evaluate one of formulaic's factors as it was fitted, at any rows."""

import ast
import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import format_expr
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval
from formulaic.utils.variables import Variable

from .._data.checks import present_rows
from .._design.matrix import scatter
from . import operands
from .size import require_small_basis
from .syntax import parse, substituted
from .whole_column import StandIns

# The name under which a design's context holds its `ColumnMemory`.
MEMORY = "_cirls_memory"
_IN_BACKTICKS = re.compile("`([^`]*)`")


def python_code(factor: Factor) -> str:
    if factor.eval_method.value == "lookup":
        return factor.expr if factor.expr.isidentifier() else f"Q({factor.expr!r})"
    return _without_backticks(factor.expr)


def _without_backticks(code: str) -> str:
    return _IN_BACKTICKS.sub(lambda match: f"Q({match[1]!r})", code)


def python_names(code: str, context: LayeredMapping) -> tuple[str, dict[str, str]]:
    """Return code with Python names for those in backticks, and what each stands for.

    The new names are added to `context`. formulaic's own choice has a random part if a name occurs
    twice, and it then cannot find the state of a call again by the call's text.
    """
    aliases = {}
    for name in dict.fromkeys(_IN_BACKTICKS.findall(code)):
        alias = name
        if not name.isidentifier():
            alias = re.sub(r"\W|^(?=\d)", "_", name)
            while alias in context or alias in aliases:
                alias += "_"
            aliases[alias] = name
            if name in context:
                context[alias] = context[name]
        code = code.replace(f"`{name}`", alias)
    return code, aliases


class Materializer(PandasMaterializer):
    """Evaluates a factor with its fitted transforms, and the stand-ins in the design's memory."""

    @PandasMaterializer.override
    def _evaluate(self, expr: str, metadata: Any, spec: ModelSpec) -> tuple[Any, set[Any]]:
        memory = self.layered_context.get(MEMORY)
        if memory is None and "`" not in expr:
            return super()._evaluate(expr, metadata, spec)
        context = LayeredMapping(self.layered_context)
        code, aliases = python_names(expr, context)
        states = spec.transform_state
        if memory is not None:
            stand_ins = memory.stand_ins.get(_without_backticks(expr), StandIns())
            code, states = _as_fitted(parse(code), aliases, stand_ins, states, context)
        used = {Variable(name, roles=("value",)) for name in _IN_BACKTICKS.findall(expr)}
        value = stateful_eval(code, context, {expr: metadata}, states, spec, variables=used)
        return value, {variable for variable in used if variable not in aliases}

    @PandasMaterializer.override
    def _is_categorical(self, values: Any) -> bool:
        """Read pandas 3's text as levels, as formulaic itself does only from version 1.2.2."""
        is_text = isinstance(getattr(values, "dtype", None), pd.StringDtype)
        return is_text or bool(super()._is_categorical(values))


def _as_fitted(
    tree: ast.expr,
    aliases: Mapping[str, str],
    stand_ins: StandIns,
    states: Mapping[str, Any],
    context: LayeredMapping,
) -> tuple[str, dict[str, Any]]:
    """Return a factor's code for new rows and the states of its calls, adding names to `context`.

    formulaic finds a call's state by its text, and for only one of two calls that are alike. Each
    call therefore gets a function name of its own, and its state under its new text.
    """

    def quoted(node: ast.expr) -> ast.expr | None:
        if isinstance(node, ast.Name) and node.id in aliases:
            return parse(f"Q({aliases[node.id]!r})")
        return None

    def calls(tree: ast.expr) -> dict[tuple[int, int | None], ast.Call]:
        found = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        return {(call.col_offset, call.end_col_offset): call for call in found}

    texts = {place: format_expr(call) for place, call in calls(tree).items()}
    tree = stand_ins.rewrite(tree, context, lambda node: ast.unparse(substituted(node, quoted)))
    fitted = {place: call for place, call in calls(tree).items() if texts[place] in states}
    for number, call in enumerate(fitted.values()):
        name = f"_cirls_transform_{number}"
        context[name] = stateful_eval(format_expr(call.func), context, None, None, None)
        call.func = ast.Name(name)
    renamed = {format_expr(call): states[texts[place]] for place, call in fitted.items()}
    return format_expr(tree), renamed


def _skipping_missing(name: str) -> Callable[..., Any]:
    """Wrap a fitted transform so that it takes dates, and a missing value spoils no other row."""
    transform = TRANSFORMS[name]

    @functools.wraps(transform)
    def wrapper(x: Any, *args: Any, **kwargs: Any) -> Any:
        require_small_basis(name, (x, *args), kwargs)
        x = operands.in_days(x)
        complete = present_rows([x]) if np.ndim(x) == 1 else None
        if complete is None or complete.all():
            return transform(x, *args, **kwargs)
        count = complete.sum()
        # With no complete row, a transform of NaN still tells how many columns it makes.
        rows = complete if count else slice(None)
        result = transform(np.asarray(x)[rows], *args, **kwargs)
        values = getattr(result, "__wrapped__", result)
        if isinstance(values, dict):
            values = {key: scatter(column[:count], complete) for key, column in values.items()}
        else:
            values = scatter(values[:count], complete)
        metadata = getattr(result, "__formulaic_metadata__", None)
        return values if metadata is None else FactorValues(values, metadata=metadata)

    return wrapper


SKIPPING_MISSING = {
    name: _skipping_missing(name)
    for name in ("cr", "cs", "cc", "poly", "center", "scale", "standardize")
    if name in TRANSFORMS
}
