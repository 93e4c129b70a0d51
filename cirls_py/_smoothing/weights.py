"""The weights of a model's penalties: given, by REML, or by generalised cross-validation."""

from collections.abc import Callable, Sequence
from math import inf
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize_scalar
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._fit import irls
from .._fit.estimate import Scale
from .._fit.freedom import dimension
from .._fit.hessian import Identification
from .._fit.likelihood import Curvature, Likelihood, valid_predictor
from .._likelihoods.glm.family import FamilyDerivatives
from .._likelihoods.glm.source import Observations, add
from .._polyhedron import Polyhedron
from .._utils.errors import warn
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from .penalty import weighted_root
from .reml import lower_limits, reml_weights

# A penalty's label and root, and its weight: a number, "reml", or None for GCV.
Penalty = tuple[str, Array, Any]
# A penalty's label and weight, and the criterion that chose it, or False. Format 1 has True for
# GCV, and its intervals take the weight as known.
Smoothing = tuple[str, float, bool | str]

_REML = "restricted maximum likelihood (REML)"
GCV = "generalised cross-validation (GCV)"
_GRID_STEP = 0.5  # in powers of ten
# Several weights are swept in turn, until a sweep lowers the score by less than this share.
_MOST_SWEEPS, _LEAST_GAIN = 5, 1e-4
# With fewer residual degrees of freedom the score is a ratio of rounding errors.
_SATURATED = 1e-2
# GCV has run to separation if it fits a response on the edge of its range to within `_CLOSE` of
# the mean response, and `_CLOSER` times as closely as REML does: 3.4 on the log or logit scale.
# A row that REML too fits to within `_SEPARATED` is separated at any weight, and is left out.
_CLOSE, _CLOSER, _SEPARATED = 1e-2, 30.0, 1e-6


def smoothed(
    likelihood: Likelihood,
    polyhedron: Polyhedron,
    penalties: Sequence[Penalty],
    options: irls.Options,
    nobs: float,
    scale: Scale,
) -> tuple[Likelihood, list[Smoothing], Array | None]:
    """Return the penalised likelihood, the weights, and a start for its fit if one was found."""
    if not penalties:
        return likelihood, [], None
    labels, roots, given = zip(*penalties)
    options, start, cross_validated = options._replace(trace=False), None, True
    lams: Any = given

    def fitted(lams: Sequence[Any]) -> Array:
        penalised = likelihood.penalised(weighted_root(roots, lams))
        return irls.fit(penalised, polyhedron, options).params

    def by_reml() -> tuple[Any, Array]:
        unknown = [None if lam == "reml" else lam for lam in given]
        problem = likelihood, options, roots, unknown, nobs, scale
        lams, params, settled = reml_weights(*problem, fixed_information=False)
        # On data that the basis can separate, the information vanishes as the weights do, and
        # Laplace's approximation then rises without limit.
        if not settled or _count_separated(likelihood, _SEPARATED, params):
            lams, params, settled = reml_weights(*problem, fixed_information=True)
        if not settled:
            warn(
                "The choice of lam by REML did not converge. Give lam as a number, or simplify "
                "the model if the data show separation.",
                ConvergenceWarning,
            )
        return lams, params

    with one_thread_pool():
        if "reml" in given:
            lams, start = by_reml()
        if None in given:
            unknown = [None if lam is None else found for lam, found in zip(given, lams)]
            lams, start = _gcv_weights(likelihood, polyhedron, options, roots, unknown, nobs), None
            if _count_separated(likelihood, _CLOSE, params := fitted(lams)):
                safer = by_reml()[0]
                if _count_separated(likelihood, _CLOSE, params, fitted(safer)):
                    lams, cross_validated = safer, False
    if not cross_validated:
        warn(
            "Cross-validation chose so light a penalty that the fit ran to separation, with fitted "
            "means all but on the edge of their range. lam was chosen by REML instead; ask for "
            "that with lam='reml'."
        )
    ways = {"reml": _REML, None: GCV if cross_validated else f"{_REML}, as GCV ran to separation"}
    smoothing = list(zip(labels, lams, (ways.get(lam, False) for lam in given)))
    return likelihood.penalised(weighted_root(roots, lams)), smoothing, start


def lightened(
    likelihood: Likelihood,
    penalties: Sequence[Penalty],
    smoothing: Sequence[Smoothing],
    params: Array,
    nobs: float,
    scale: Scale,
) -> Likelihood:
    """Return the likelihood for intervals, with each chosen weight at its lower limit.

    A weight that is too heavy hides the bias that it causes, so intervals that take it as known
    undercover. Each lighter penalty keeps its gradient at `params`, which so stays the estimate.
    """
    chosen = [isinstance(criterion, str) for _, _, criterion in smoothing]
    if likelihood.penalty is None or not any(chosen):
        return likelihood
    roots, lams = [root for _, root, _ in penalties], [lam for _, lam, _ in smoothing]
    with one_thread_pool():
        limits = lower_limits(likelihood.penalised(None), roots, lams, chosen, params, nobs, scale)
    shares = [np.full(len(root), low / lam) for root, lam, low in zip(roots, lams, limits) if lam]
    share = np.concatenate(shares)
    penalty = likelihood.penalty * np.sqrt(share)[:, None]
    return likelihood.penalised(penalty, (1 - 1 / share) * (penalty @ params))


def _count_separated(likelihood: Likelihood, within: float, *fits: Array) -> int:
    state = likelihood.derivatives, likelihood.typical
    return likelihood.source.reduce(_separated, add, *state, within, *fits)[0]


@np.errstate(all="ignore")
def _separated(
    rows: Observations, derivatives: FamilyDerivatives, typical: float, within: float, *fits: Array
) -> tuple[int]:
    """Count the rows on the edge that a fit comes `within` reach of, and a second fit does not."""
    edge = np.clip(rows.endog, *derivatives.means)
    etas = (valid_predictor(rows, derivatives, typical, params) for params in fits)
    gap, *others = (np.abs(derivatives.link.inverse(eta) - edge) / typical for eta in etas)
    close = np.isin(edge, derivatives.means) & (gap < within)
    for other in others:
        close &= other > np.maximum(_CLOSER * gap, _SEPARATED)
    return (int(close.sum()),)


def _gcv_weights(
    likelihood: Likelihood,
    polyhedron: Polyhedron,
    options: irls.Options,
    roots: Sequence[Array],
    given: Sequence[float | None],
    nobs: float,
) -> Any:
    """Fill in the missing weights, one at a time, to minimise `_score`."""
    lams = [lam or 0.0 for lam in given]
    missing = [j for j, lam in enumerate(given) if lam is None]
    gram = likelihood.expand(None, Curvature.GRAM).curvature
    assert gram is not None
    for j in missing:
        lams[j] = gram.diagonal()[roots[j].any(axis=0)].sum() / np.square(roots[j]).sum() or 1.0
    balanced = Identification(
        likelihood.penalised(weighted_root(roots, lams)), polyhedron
    ).reference.root
    grids = {j: _grid(roots[j], lams[j], balanced) for j in missing}
    start, best = None, inf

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
        if best > before * (1 - _LEAST_GAIN):
            break
    return [float(lam) for lam in lams]


def _score(deviance: float, pearson: float, nobs: float, spent: float) -> float:
    """Return ``deviance * (n / (n - df))**2``, with its charge for the df kept up to size.

    The charge should grow with the dispersion. The deviance of rare events far understates that,
    and would leave them all but unsmoothed; Pearson's statistic does not.
    """
    if nobs - spent <= _SATURATED:
        return inf
    return deviance + max(deviance, pearson) * ((nobs / (nobs - spent)) ** 2 - 1)


def _grid(root: Array, lam: float, balanced: Array) -> Array:
    """Return powers of ten, from a weight that removes all roughness to one with no effect."""
    whitened = solve_triangular(balanced, root.T, trans="T")
    share = lam * np.linalg.svd(whitened, compute_uv=False) ** 2
    # Rounding hides a share nearer to 0 or 1: that of a direction without a penalty, or data.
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
