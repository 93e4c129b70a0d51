"""Turn a user's choice of solver into a backend."""

import inspect
from collections.abc import Callable, Mapping
from functools import cache, partial
from importlib import import_module
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._utils.errors import did_you_mean
from ..._utils.typing import Array
from .._problem import Answer, Problem

# Each is a module of this package, imported when it is first chosen.
_NAMES = ("hinge", "quadprog", "osqp", "mpdb", "dykstra")
_R_NAMES = {"coneproj": "hinge"}

# A name, or a function with the signature of `qp.solve`.
Solver: TypeAlias = str | Callable[..., Any]


class Backend(NamedTuple):
    name: str
    solve: Callable[[Problem, Array | None], Answer]


def find_backend(solver: Solver, qp_pars: Mapping[str, Any] | None = None) -> Backend:
    """Return the backend of that name, or wrap a callable, with `qp_pars` bound to it."""
    if qp_pars is not None and not isinstance(qp_pars, Mapping):
        raise TypeError(f"qp_pars must be a dict of the solver's options, not {qp_pars!r}.")
    if callable(solver):
        name = getattr(solver, "__name__", type(solver).__name__)
        return Backend(name, partial(_call_users, solver, qp_pars or {}))
    backend = _built_in(str(solver))
    if not qp_pars:
        return backend
    _check_options(backend, qp_pars)
    return Backend(backend.name, partial(backend.solve, **qp_pars))


def _check_options(backend: Backend, qp_pars: Mapping[str, Any]) -> None:
    """Check options against the backend's signature. One that takes any keyword checks its own."""
    _problem, _start, *options = inspect.signature(backend.solve).parameters.values()
    if any(option.kind is option.VAR_KEYWORD for option in options):
        return
    known = [option.name for option in options]
    for key in qp_pars:
        if key not in known:
            raise TypeError(
                f"The {backend.name} solver has no option {key!r}; it takes "
                f"{', '.join(known) or 'none'}.{did_you_mean(key, known)}"
            )
    counts = [option.name for option in options if option.annotation in (int, int | None)]
    for key, value in qp_pars.items():
        if key in counts and (not isinstance(value, Integral) or value < 1):
            raise ValueError(
                f"The {backend.name} solver's {key} must be a positive integer, not {value!r}."
            )


@cache
def _built_in(solver: str) -> Backend:
    name = _R_NAMES.get(solver, solver)
    if name not in _NAMES:
        raise ValueError(
            f"Unknown QP solver {solver!r}; expected a callable or one of {', '.join(_NAMES)}."
            f"{did_you_mean(solver, _NAMES)}"
        )
    return Backend(name, import_module(f".{name}", __package__).solve)


def _call_users(
    solver: Callable[..., Any], qp_pars: Mapping[str, Any], problem: Problem, start: Array | None
) -> Answer:
    """Call a function with the signature of `qp.solve`, on copies that it is free to change."""
    A, lb, ub, _ = problem
    count, width = A.shape
    result = solver(np.eye(width), np.zeros(width), A.copy(), lb.copy(), ub.copy(), **qp_pars)
    x = getattr(result, "x", result)
    if np.shape(x) != (width,):
        raise TypeError(
            f"The QP solver returned {result!r}; expected the minimiser, {width} numbers, or an "
            "object that has it as .x."
        )
    lagrange: Any = getattr(result, "lagrange", None)
    return Answer(
        np.asarray(x, dtype=float),
        np.asarray(lagrange, dtype=float) if np.shape(lagrange) == (count,) else np.zeros(count),
        int(getattr(result, "iterations", 0)),
    )
