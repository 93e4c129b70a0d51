"""Choose the weights of penalties by generalised cross-validation."""

from collections.abc import Callable, Sequence
from math import inf

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize_scalar

from .._polyhedron import Polyhedron
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from . import irls
from .freedom import dimension
from .hessian import Identification
from .likelihood import Curvature, Likelihood

_GRID_STEP = 0.5  # in powers of ten
_MOST_SWEEPS = 5


def weighted_root(roots: Sequence[Array], lams: Sequence[float]) -> Array | None:
    """Return the root of the whole penalty, or None if it is zero."""
    parts = [lam**0.5 * root for root, lam in zip(roots, lams) if lam and root.size]
    return np.concatenate(parts) if parts else None


@one_thread_pool()
def choose_weights(
    likelihood: Likelihood,
    polyhedron: Polyhedron,
    options: irls.Options,
    roots: Sequence[Array],
    given: Sequence[float | None],
    nobs: float,
) -> list[float]:
    """Fill in the missing weights, one at a time, to minimise `_score`."""
    lams = [lam or 0.0 for lam in given]
    missing = [j for j, lam in enumerate(given) if lam is None]
    if not missing:
        return lams
    gram = likelihood.expand(None, Curvature.GRAM).curvature
    assert gram is not None
    for j in missing:
        lams[j] = gram.diagonal()[roots[j].any(axis=0)].sum() / np.square(roots[j]).sum() or 1.0
    balanced = Identification(
        likelihood.penalised(weighted_root(roots, lams)), polyhedron
    ).reference.root
    grids = {j: _grid(roots[j], lams[j], balanced) for j in missing}
    options, start, best = options._replace(trace=False), None, inf

    def criterion(j: int, power: float) -> float:
        nonlocal start
        lams[j] = 10.0**power
        penalised = likelihood.penalised(weighted_root(roots, lams))
        fit = irls.fit(penalised, polyhedron, options, start)
        start = fit.params if fit.converged else None
        return _score(*likelihood.dispersion(fit.params), nobs, dimension(fit, polyhedron))

    for _ in range(_MOST_SWEEPS if len(missing) > 1 else 1):
        before = best
        for j in missing:
            kept = lams[j]
            power, value = _minimise(lambda power, j=j: criterion(j, power), grids[j])  # type: ignore[misc]
            lams[j], best = (10.0**power, value) if value <= best else (kept, best)
        if best > before * (1 - 1e-4):
            break
    return [float(lam) for lam in lams]


def _score(deviance: float, pearson: float, nobs: float, spent: float) -> float:
    """Return ``deviance * (n / (n - df))**2``, with its charge for the df kept up to size.

    The charge should grow with the dispersion. The deviance of rare events far understates that,
    and would leave them all but unsmoothed; Pearson's statistic does not.
    """
    if nobs - spent <= 1e-2:
        return inf
    return deviance + max(deviance, pearson) * ((nobs / (nobs - spent)) ** 2 - 1)


def _grid(root: Array, lam: float, balanced: Array) -> Array:
    """Return powers of ten, from a weight that removes all roughness to one with no effect."""
    whitened = solve_triangular(balanced, root.T, trans="T")
    share = lam * np.linalg.svd(whitened, compute_uv=False) ** 2
    share = share[(share > 1e-18) & (share < 1 - 1e-9)]
    # The weight at which the penalty halves each direction.
    halving = np.log10(lam * (1 - share) / share if share.size else [lam])
    return np.arange(halving.max() + 4, halving.min() - 3, -_GRID_STEP)


def _minimise(criterion: Callable[[float], float], grid: Array) -> tuple[float, float]:
    """Search a grid first: the criterion jumps wherever a constraint starts or stops binding."""
    values = np.array([criterion(power) for power in grid])
    at = int(values.argmin())
    around = grid[min(at + 1, len(grid) - 1)], grid[max(at - 1, 0)]
    with np.errstate(invalid="ignore"):
        fine = minimize_scalar(criterion, bounds=around, method="bounded", options={"xatol": 2e-3})
    return (fine.x, fine.fun) if fine.fun < values[at] else (grid[at], values[at])
