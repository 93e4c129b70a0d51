"""A basis as a function that works on arrays, and remembers its knots in either formula engine."""

from __future__ import annotations

import inspect
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from types import FrameType
from typing import Any

import pandas as pd
import patsy

from .._utils.typing import Array
from .basis import Basis

# Where a patsy factor's state keeps the transforms of dotted calls, by the column where each ends.
DOTTED_CALLS = "dotted calls"


class PatsyTransform:
    """A basis under patsy's protocol for stateful transforms."""

    handles_missing = True

    def __init__(self, kind: type[Basis]) -> None:
        self.kind = kind
        self.row_by_row = kind.row_by_row

    def memorize_chunk(self, *args: Any, **kwargs: Any) -> None:
        if hasattr(self, "basis"):
            raise ValueError(f"{self.kind.name}() needs all its data at once, not in chunks.")
        with _explaining_memory(self.kind):
            self.basis = self.kind.fit(*args, **kwargs)

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        with _explaining_memory(self.kind):
            values = self.basis.evaluate(x, *args, **kwargs)
        is_pandas = isinstance(x, pd.Series | pd.DataFrame)
        return pd.DataFrame(values, x.index, copy=False) if is_pandas else values


def formula_function(kind: type[Basis]) -> Callable[..., Any]:
    """Return the function ``kind.name(x, ...)``, which both engines know to be stateful."""

    def function(x: Any, *args: Any, _state: Any = None, _at: Any = None, **kwargs: Any) -> Any:
        if _state is not None:
            with _explaining_memory(kind):
                return _call_from_formulaic(kind, _state, x, _at, args, kwargs)
        transform = _dotted_call(sys._getframe(1), kind) or PatsyTransform(kind)
        if not hasattr(transform, "basis"):
            transform.memorize_chunk(x, *args, **kwargs)
        with _explaining_memory(kind):
            values = transform.basis.evaluate(x, *args, **kwargs)
        if not isinstance(x, pd.Series):
            return values
        name = f"{kind.name}({'x' if x.name is None else x.name})"
        return pd.DataFrame(values, x.index, [f"{name}[{j}]" for j in range(values.shape[1])])

    function.__name__ = function.__qualname__ = kind.name
    function.__module__ = __package__
    function.__doc__ = kind.__doc__
    vars(function).update(
        __signature__=inspect.signature(kind).replace(return_annotation="Any"),
        __patsy_stateful_transform__=partial(PatsyTransform, kind),
        __is_stateful_transform__=True,
        get_required_variables=lambda *args, **kwargs: (),
        handles_missing=True,
        row_by_row=kind.row_by_row,
    )
    return function


@contextmanager
def _explaining_memory(kind: type[Basis]) -> Iterator[None]:
    """Name the remedy for a basis that is within the limit, but too large for this machine."""
    try:
        yield
    except MemoryError:
        raise MemoryError(
            f"The columns of {kind.name}() do not fit in memory. Use a lower df, or fewer knots or "
            "lags."
        ) from None


def _call_from_formulaic(
    kind: type[Basis],
    state: dict[str, Any],
    x: Any,
    at: Any,
    args: tuple[Any, ...],
    keywords: dict[str, Any],
) -> Array:
    """Return the columns at `x`, or at other values `at`, and keep the basis in `state`."""
    kwargs = {name: value for name, value in keywords.items() if not name.startswith("_")}
    if "basis" not in state:
        spec = keywords.get("_spec")
        context = keywords.get("_context")
        if spec is not None and context is not None:
            _keep_names(" ".join(spec.transform_state), context)
        state["basis"] = kind.fit(x, *args, **kwargs)
    values = state["basis"].evaluate(x if at is None else at, *args, **kwargs)
    return values[:, 0] if values.shape[1] == 1 else values  # named as patsy names it


def _keep_names(code: str, context: Mapping[str, Any]) -> None:
    """Add the names by which some code calls on this package to formulaic's own names.

    statsmodels predicts from a formulaic model without the caller's variables. formulaic's names
    are the last to be searched, so no formula that works changes its meaning.
    """
    from formulaic.transforms import TRANSFORMS

    package = sys.modules[__name__.partition(".")[0]]
    ours = package, package.ns, package.crossbasis, package.logknots
    for name in re.findall(r"\w+", code):
        if any(context.get(name) is thing for thing in ours):
            TRANSFORMS.setdefault(name, context[name])


def _dotted_call(caller: FrameType, kind: type[Basis]) -> PatsyTransform | None:
    """Return the transform of a call such as ``cirls.ns(x)`` in a patsy formula, if this is one.

    patsy keeps the state of undotted names only, and would place new knots at each prediction.
    """
    frame = caller.f_back
    if frame is None or frame.f_code is not patsy.EvalEnvironment.eval.__code__:
        return None
    while frame is not None and frame.f_code is not patsy.EvalFactor.eval.__code__:
        frame = frame.f_back
    if frame is None:
        return None
    end = list(caller.f_code.co_positions())[caller.f_lasti // 2][3]
    calls = frame.f_locals["memorize_state"].setdefault(DOTTED_CALLS, {})
    return calls.setdefault(end, PatsyTransform(kind))
