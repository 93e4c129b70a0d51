"""The public quadratic programming function."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg.blas import dtrsv

from .._polyhedron import Polyhedron
from .._utils.linalg import EPS, cholesky, is_symmetric, semidefinite_root
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from .._validation.labels import aligned, aligned_bounds, labelled_like
from .._validation.numbers import as_finite
from ._backends.registry import Solver, find_backend
from ._core import Minimiser, Solution

# The condition number of Q's root past which it may be singular.
_MAYBE_SINGULAR = 1e4
# Where Q is singular, a step is c over a ridge near 1e-15. Rounding in a bounded problem leaves
# about 1e-8 of c in those directions, so a step this many times c means that there is no minimum.
_UNBOUNDED = 1e10


@one_thread_pool()
def solve(
    Q: Any,
    c: Any,
    Cmat: Any = None,
    lb: Any = None,
    ub: Any = None,
    solver: Solver = "hinge",
    **qp_pars: Any,
) -> Solution:
    """Minimise ``x @ Q @ x / 2 - c @ x`` subject to ``lb <= Cmat @ x <= ub``.

    Parameters
    ----------
    Q : array_like
        Symmetric and positive semi-definite. If there are many minimisers, one is returned.
    c : array_like
        The linear term. Pandas arguments are matched by label, and `x` is then a Series.
    Cmat : array_like or sparse matrix, optional
        One row a constraint. Rows may be redundant, and more than the columns.
    lb, ub : float or array_like, optional
        Bounds, 0 and infinity by default. ``lb == ub`` is an equality.
    solver : str or callable
        "hinge", "quadprog", "osqp", "mpdb", "dykstra", or a function called as
        ``solver(Q, c, Cmat, lb, ub, **qp_pars)`` that returns `x` or an object with `.x`.
    **qp_pars
        Options of the solver.

    Returns
    -------
    Solution
        With `x`, `lagrange`, `active` and `iterations`.

    Raises
    ------
    InfeasibleError
        If the rows contradict each other.
    """
    # The argument whose labels, if it has any, name the unknowns.
    labels = c
    if isinstance(Q, pd.DataFrame) and not isinstance(c, pd.Series):
        labels = Q.iloc[0]
    rows = aligned(Cmat, labels, "Cmat")
    lb, ub = aligned_bounds(Cmat, lb, ub)
    Q, c = _checked_objective(aligned(Q, labels, "Q", square=True), c)
    width = len(c)
    if rows is None:
        polyhedron = Polyhedron.whole_space(width)
    else:
        polyhedron = Polyhedron.checked(rows, lb, ub, width)
    minimiser = Minimiser(polyhedron, find_backend(solver, qp_pars))
    root, cond = cholesky(Q)
    if cond > _MAYBE_SINGULAR:
        Q, c = _with_equalities(Q, c, polyhedron)
        factored = semidefinite_root(Q, worst=EPS**-0.5)
        if factored is None:
            raise ValueError(
                "Q is not positive semi-definite on the set that the equalities leave, so the "
                "programme is not convex."
            )
        root = factored.root
        cond = factored.cond
    # Each step starts at the last one's answer, and so removes its rounding and any ridge's bias.
    x = np.zeros(width)
    iterations = []
    for _ in range(2 if cond <= _MAYBE_SINGULAR else 4):
        step = minimiser.step(root, dtrsv(root, c - Q @ x, trans=True), x, cond)
        x = step.point
        iterations.append(minimiser.iterations)
    scale = np.linalg.norm(root, axis=0)
    if np.linalg.norm(step.move * scale) > _UNBOUNDED * np.linalg.norm(c / scale) > 0:
        raise ValueError(
            "Q is not positive definite, and the objective falls without limit in a direction that "
            "the constraints allow. Bound that direction, or add a multiple of the identity to Q."
        )
    found = minimiser.settled(x, scale)
    return replace(found, x=labelled_like(found.x, labels), iterations=iterations[0])


def _with_equalities(Q: Array, c: Array, polyhedron: Polyhedron) -> tuple[Array, Array]:
    """Add ``|E @ x - e|**2``, which is zero on the feasible set and may supply curvature."""
    equal = polyhedron.is_equality & polyhedron.restricts
    scale = np.sqrt(np.where(Q.diagonal() > 0, Q.diagonal(), np.abs(Q).max() or 1.0))
    length = np.linalg.norm(polyhedron.C[equal] / scale, axis=1)
    E = polyhedron.C[equal] / length[:, None]
    return Q + E.T @ E, c + (polyhedron.lb[equal] / length) @ E


def _checked_objective(Q: Any, c: Any) -> tuple[Array, Array]:
    Q = as_finite(Q, "Q")
    c = as_finite(c, "c")
    if c.ndim != 1 or not c.size or Q.shape != (len(c), len(c)):
        raise ValueError(
            f"Q has shape {Q.shape} and c has shape {c.shape}; expected (p, p) and (p,)."
        )
    if not is_symmetric(Q):
        raise ValueError("Q is not symmetric; pass (Q + Q.T) / 2, which has the same objective.")
    return (Q + Q.T) / 2, c
