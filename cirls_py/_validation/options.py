"""Checks of the arguments of a fit, in memory or on a cluster."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._fit.irls import Options
from .._utils.errors import did_you_mean
from .._utils.typing import Array
from ..qp._backends.registry import find_backend
from .labels import Names
from .numbers import as_array, as_scalar

_FROM_R = {
    "maxit": "maxiter",
    "max_iter": "maxiter",
    "epsilon": "tol",
    "start": "start_params",
    "solver": "qp_solver",
    "verbose": "trace",
    "random_state": "seed",
}


def checked_options(maxiter: Any, tol: Any, qp_solver: Any, qp_pars: Any, trace: Any) -> Options:
    """Return the options of the loop, from the arguments of ``fit`` with these names."""
    if not (as_scalar(maxiter) >= 0 and as_scalar(maxiter).is_integer()):
        raise ValueError(f"maxiter must be a non-negative integer, not {maxiter!r}.")
    if not 0 <= as_scalar(tol) < np.inf:
        raise ValueError(f"tol must be a small non-negative number, such as 1e-8, not {tol!r}.")
    return Options(find_backend(qp_solver, qp_pars), int(maxiter), float(tol), bool(trace))


def checked_start(start: Any, names: Sequence[str]) -> Array | None:
    """Return ``start_params`` in the order of the coefficients; those not named start at zero."""
    if start is None:
        return None
    if isinstance(start, pd.DataFrame) and start.shape[1] == 1 and len(start) > 1:
        start = start.iloc[:, 0]
    arranged = Names(names).arrange(start, "start_params", zeros=True)
    values = as_array(arranged, "start_params").ravel()
    if len(values) != len(names) or not np.isfinite(values).all():
        raise ValueError(
            f"start_params has {len(values)} values, {np.isfinite(values).sum()} of them finite; "
            f"expected {len(names)} finite numbers, one for each coefficient."
        )
    return values


def unknown_keyword(name: str, known: Sequence[str]) -> TypeError:
    """Return the error for a keyword that ``fit`` lacks, with the likeliest remedy."""
    hint = f" Did you mean {_FROM_R[name]!r}?" if name in _FROM_R else did_you_mean(name, known)
    if name in ("constraints", "Cmat", "lb", "ub", "penalty", "family") and name not in known:
        hint = " It is an argument of the model."
    return TypeError(f"fit() got an unexpected keyword argument {name!r}.{hint}")
