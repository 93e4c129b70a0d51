"""Choose the weights of penalties by generalised cross-validation, under the constraints."""

from collections.abc import Callable, Sequence
from functools import partial
from math import inf

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize_scalar

from .._fit import irls
from .._fit.freedom import dimension
from .._fit.hessian import Identification
from .._likelihoods.penalised import Penalised
from .._likelihoods.protocol import Curvature, Dispersion, Likelihood
from .._polyhedron import Polyhedron
from .._utils.typing import Array
from .penalty import weighted_root

_GRID_STEP = 0.5  # in powers of ten
# Several weights are swept in turn, until a sweep lowers the score by less than this share.
_LEAST_SWEEP_GAIN = 1e-4
_MOST_SWEEPS = 5
# With fewer residual degrees of freedom the score is a ratio of rounding errors.
_SATURATED = 1e-2


def gcv_weights(
    likelihood: Likelihood,
    polyhedron: Polyhedron,
    options: irls.Options,
    roots: Sequence[Array],
    given: Sequence[float | None],
) -> list[float]:
    """Fill in each weight that is None, one at a time, to minimise `_score`."""
    lams = [lam or 0.0 for lam in given]
    missing = [j for j, lam in enumerate(given) if lam is None]
    information = likelihood.expand_at_start(Curvature.GRAM).information
    assert information is not None
    for j in missing:
        trace = information.diagonal()[roots[j].any(axis=0)].sum()
        lams[j] = trace / np.square(roots[j]).sum() or 1.0
    balanced = Identification(Penalised(likelihood, weighted_root(roots, lams)), polyhedron)
    grids = {j: _grid(roots[j], lams[j], balanced.reference.root) for j in missing}
    start = None

    def score_at(j: int, power: float) -> float:
        nonlocal start
        trial = [*lams[:j], 10.0**power, *lams[j + 1 :]]
        objective = Penalised(likelihood, weighted_root(roots, trial))
        fit = irls.fit(objective, polyhedron, options, start)
        start = fit.params if fit.converged else None
        dispersion = likelihood.dispersion(fit.params)
        return _score(dispersion, likelihood.df_total, dimension(fit, polyhedron))

    best = inf
    for _ in range(_MOST_SWEEPS if len(missing) > 1 else 1):
        before = best
        for j in missing:
            power, score = _minimise(partial(score_at, j), grids[j])
            if score <= best:
                lams[j] = 10.0**power
                best = score
        if best > before * (1 - _LEAST_SWEEP_GAIN):
            break
    return [float(lam) for lam in lams]


def _score(dispersion: Dispersion, df_total: float, df_used: float) -> float:
    """Return ``deviance * (n / (n - df))**2``, with its charge for the df kept up to size.

    The charge should grow with the dispersion. The deviance of rare events far understates that,
    and would leave them all but unsmoothed; Pearson's statistic does not.
    """
    if df_total - df_used <= _SATURATED:
        return inf
    inflation = (df_total / (df_total - df_used)) ** 2 - 1
    return dispersion.deviance + max(dispersion.deviance, dispersion.pearson) * inflation


def _grid(root: Array, lam: float, balanced: Array) -> Array:
    """Return powers of ten, from a weight that removes all roughness to one with no effect."""
    whitened = solve_triangular(balanced, root.T, trans="T")
    share = lam * np.linalg.svd(whitened, compute_uv=False) ** 2
    # Rounding hides a share nearer to 0 or 1: that of a direction without a penalty, or data.
    share = share[(share > 1e-18) & (share < 1 - 1e-9)]
    # The weight at which the penalty halves each direction.
    halving = np.log10(lam * (1 - share) / share if share.size else [lam])
    return np.arange(halving.max() + 4, halving.min() - 3, -_GRID_STEP)


def _minimise(score: Callable[[float], float], grid: Array) -> tuple[float, float]:
    """Search a grid first: the score jumps wherever a constraint starts or stops binding."""
    values = np.array([score(power) for power in grid])
    best = int(values.argmin())
    below = grid[min(best + 1, len(grid) - 1)]
    above = grid[max(best - 1, 0)]
    with np.errstate(invalid="ignore"):
        fine = minimize_scalar(
            score, bounds=(below, above), method="bounded", options={"xatol": 2e-3}
        )
    if fine.fun < values[best]:
        return fine.x, fine.fun
    return grid[best], values[best]
