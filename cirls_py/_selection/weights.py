"""Search for the weights of absolute penalties, on a grid that is even in their logarithms.

All the weights first fall together, each from the least at which it selects all that it can. If
there are several, each is then moved alone. Last, the grid is refined about the best point.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from .._fit import irls
from .._fit.estimate import Scale
from .._fit.freedom import dimension
from .._likelihoods.penalised import Penalised
from .._likelihoods.protocol import Curvature, Likelihood
from .._polyhedron import Polyhedron
from .._smoothing.penalty import Penalty
from .._utils.errors import warn
from .._utils.progress import Bar, progress
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from ..qp._absolute import AbsoluteMinimiser, AbsoluteSum
from .criteria import Bic, ContinuedFit, Criterion, CrossValidation, Trial
from .record import NO_SELECTION, Selection

# The grid's points in a power of ten, and those in a step of the coarse search.
_POINTS_PER_DECADE = 20
_COARSE = 4
# The first descent has this many coarse steps, or up to the second while the criterion falls.
_USUAL_STEPS = 25
_MOST_STEPS = 60
_LAST_POINT = _MOST_STEPS * _COARSE
# A weight that moves alone turns back after this many coarse steps that gain nothing.
_PATIENCE = 3
# A trial must lower the criterion by this share of its size, so that ties go to the heavier.
_LEAST_TRIAL_GAIN = 1e-9
# The fits on the way are about a thousandth of a standard error out.
_PATH_TOLERANCE = 1.0
# The heaviest useful weight is sought over this many powers of ten, and to this part of one.
_MOST_DECADES = 16
_FINEST_DECADE = 1 / 256
# A penalty has let go if its value has grown by this share.
_LEAST_GROWTH = 1e-6
_LEAST_RESIDUAL_DF = 1e-2


class Selected(NamedTuple):
    """The objective under the weights, their record, and a start for the fit if one was found."""

    objective: Penalised
    selection: Selection = NO_SELECTION
    start: Array | None = None


def choose_absolute_weights(
    objective: Penalised,
    polyhedron: Polyhedron,
    penalties: Sequence[Penalty],
    options: irls.Options,
    scale: Scale,
) -> Selected:
    """Add absolute penalties to an objective, with the weights that are given or that are best."""
    if not penalties:
        return Selected(objective)
    criteria = tuple(penalty.lam if isinstance(penalty.lam, str) else "" for penalty in penalties)
    lams = np.array([0.0 if isinstance(each.lam, str) else each.lam for each in penalties])
    path = NO_SELECTION.path
    start = None
    if any(criteria):
        rough = options._replace(tol=_PATH_TOLERANCE, trace=False)
        whole = ContinuedFit(objective, polyhedron, rough)
        criterion = CrossValidation(whole, options.seed) if "cv" in criteria else Bic(whole, scale)
        chosen = np.flatnonzero(criteria)
        with one_thread_pool(), progress(_USUAL_STEPS, "Choosing lam", "weight") as bar:
            heaviest = _heaviest_weights(whole, penalties, lams, chosen)
            search = _Search(criterion, penalties, heaviest, chosen, bar)
            lams = search.run().lams
        path = search.table()
        start = search.best_params
    labels = tuple(penalty.label for penalty in penalties)
    selection = Selection(labels, tuple(lams.tolist()), criteria, path)
    return Selected(objective.with_absolute(weighted_sum(penalties, lams)), selection, start)


def require_residual_df(objective: Penalised) -> None:
    """Refuse quadratic penalties' weights that were chosen on a fit through every observation."""
    likelihood = objective.likelihood
    if likelihood.width < likelihood.df_total:
        return
    unconstrained = Polyhedron.whole_space(likelihood.width)
    fit = irls.fit(objective, unconstrained, irls.Options(maxiter=1))
    if likelihood.df_total - dimension(fit, unconstrained) < _LEAST_RESIDUAL_DF:
        raise ValueError(
            "The weights of roughness and ridge are chosen without lasso or fuse, and that model "
            "has more free coefficients than observations. Give their lam as numbers."
        )


def weighted_sum(penalties: Sequence[Penalty], lams: Array | Sequence[float]) -> AbsoluteSum | None:
    """Return all the penalties as one, or None if that is zero."""
    used = np.flatnonzero(lams).tolist()
    if not used:
        return None
    rows = [penalties[j].root for j in used]
    weights = np.repeat(np.take(lams, used), [len(part) for part in rows])
    return AbsoluteSum(np.concatenate(rows), weights)


class _Search:
    """The trials so far, by point: each penalty's grid steps below its heaviest weight."""

    def __init__(
        self,
        criterion: Criterion,
        penalties: Sequence[Penalty],
        heaviest: Array,
        chosen: Array,
        bar: Bar,
    ) -> None:
        self._criterion = criterion
        self._penalties = penalties
        self._heaviest = heaviest
        self._chosen = chosen
        self._bar = bar
        self._trials: dict[tuple[int, ...], Trial] = {}
        self._params: dict[tuple[int, ...], Array | None] = {}

    def run(self) -> Trial:
        directions = np.eye(len(self._penalties), dtype=int)[self._chosen]
        self._descend(directions.sum(axis=0))
        for direction in directions:
            if len(directions) > 1:
                self._walk(_COARSE * direction, _PATIENCE)
            self._walk(direction, _COARSE - 1)
        best = self._trials[self._best_point()]
        if self._criterion.is_too_light(best, best):
            warn(
                f"lam='bic' chose {best.df:.0f} degrees of freedom, too many for these few rows to "
                "judge: the criterion keeps falling as the fit nears the data. Use lam='cv'."
            )
        return best

    @property
    def best_params(self) -> Array | None:
        return self._params[self._best_point()]

    def table(self) -> Array:
        trials = [self._trials[point] for point in sorted(self._trials)]
        value = self._criterion.value
        return np.array([[*each.lams[self._chosen], each.df, value(each)] for each in trials])

    def _descend(self, direction: Array) -> None:
        for count in range(_MOST_STEPS + 1):
            trial = self._try(count * _COARSE * direction)
            best = self._trials[self._best_point()]
            if self._criterion.is_too_light(trial, best):
                break
            if count >= _USUAL_STEPS and best is not trial:
                break
        self._criterion.note_fullest(trial)

    def _walk(self, step: Array, patience: int) -> None:
        """Go each way from the best point, until so many steps in a row have gained nothing."""
        centre = np.array(self._best_point())
        # A penalty can need more than its heaviest weight once the others are lighter.
        least = 0 if len(self._chosen) == 1 else -_POINTS_PER_DECADE
        for move in (step, -step):
            point = centre + move
            failures = 0
            while failures < patience and least <= point.min() <= point.max() <= _LAST_POINT:
                trial = self._try(point)
                best = self._trials[self._best_point()]
                if self._criterion.is_too_light(trial, best) and move.sum() > 0:
                    break
                failures = 0 if trial is best else failures + 1
                point = point + move

    def _try(self, point: Array) -> Trial:
        key = tuple(point.tolist())
        if key not in self._trials:
            lams = self._heaviest * 10.0 ** (-point / _POINTS_PER_DECADE)
            absolute = weighted_sum(self._penalties, lams)
            assert absolute is not None
            self._trials[key] = self._criterion.trial(lams, absolute)
            fit = self._criterion.whole.latest
            self._params[key] = fit.params if fit is not None and fit.converged else None
            self._bar.total = max(self._bar.total or 0, self._bar.n + _COARSE)
            self._bar.update()
        return self._trials[key]

    def _best_point(self) -> tuple[int, ...]:
        values = {point: self._criterion.value(trial) for point, trial in self._trials.items()}
        least = min(values.values())
        good_enough = least + _LEAST_TRIAL_GAIN * abs(least) if np.isfinite(least) else least
        return min((point for point in values if values[point] <= good_enough), key=sum)


def _heaviest_weights(
    whole: ContinuedFit, penalties: Sequence[Penalty], lams: Array, chosen: Array
) -> Array:
    """Fill in, for each chosen penalty, the weight above which the fit no longer changes.

    Under constraints the multipliers do not tell it. So it is found by bisection, on the quadratic
    expansion at a fit under far heavier weights.
    """
    heavy = _far_too_heavy(whole.objective.likelihood, penalties, lams, chosen)
    absolute = weighted_sum(penalties, heavy)
    assert absolute is not None
    fit = whole.under(absolute)
    root, _, cond = fit.hessian
    target = dtrsv(root, whole.objective.expand(fit.params, Curvature.NONE).score, trans=True)

    def lets_go(j: int, acting: Sequence[Penalty], decades: float) -> bool:
        lighter = heavy.copy()
        lighter[j] /= 10**decades
        absolute = weighted_sum(acting, lighter)
        assert absolute is not None
        minimiser = AbsoluteMinimiser(fit.polyhedron, whole.options.backend, absolute)
        point = minimiser.step(root, target, fit.params, cond).point
        own = AbsoluteSum(penalties[j].root, np.ones(len(penalties[j].root)))
        has_grown = own.value(point) > own.value(fit.params) * (1 + _LEAST_GROWTH)
        return has_grown and not own.at_zero(point).all()

    heaviest = heavy.copy()
    for j in chosen:
        decades = _decades_held(partial(lets_go, j, penalties))
        # Another penalty's heavy weight can hold these rows at zero, as a lasso does a fuse's.
        apart = _apart_from(j, penalties, chosen, fit.polyhedron)
        if any(len(part.root) < len(each.root) for part, each in zip(apart, penalties)):
            decades = min(decades, _decades_held(partial(lets_go, j, apart)))
        # If the constraints leave a penalty nothing to change, any weight will do.
        heaviest[j] = 1.0 if decades == inf else heavy[j] / 10 ** (decades - _FINEST_DECADE)
    return heaviest


def _far_too_heavy(
    likelihood: Likelihood, penalties: Sequence[Penalty], lams: Array, chosen: Array
) -> Array:
    """Fill in, for each chosen penalty, a weight far above any multiplier of its rows."""
    start = likelihood.expand_at_start(Curvature.GRAM)
    assert start.information is not None
    # A coefficient's score is seldom above that at zero, or its column's length times the data's.
    scores = np.abs(start.score) + np.sqrt(start.information.diagonal()) * sqrt(likelihood.size)
    heavy = lams.copy()
    for j in chosen:
        sizes = np.abs(penalties[j].root)
        total = scores[sizes.any(axis=0)].sum() or 1.0
        heavy[j] = 100 * total / sizes.max(axis=1).min()
    return heavy


def _apart_from(
    j: int, penalties: Sequence[Penalty], chosen: Array, polyhedron: Polyhedron
) -> list[Penalty]:
    """Drop the other chosen penalties' rows on this one's coefficients, or on any tied to them."""
    own = penalties[j].root.any(axis=0)
    constraints = polyhedron.C[polyhedron.restricts]
    ties = constraints[constraints[:, own].any(axis=1)]
    shared = own | ties.any(axis=0)
    apart = list(penalties)
    for k in chosen[chosen != j]:
        root = penalties[k].root
        apart[k] = penalties[k]._replace(root=root[~root[:, shared].any(axis=1)])
    return apart


def _decades_held(lets_go: Callable[[float], bool]) -> float:
    """Return by how many powers of ten a weight can fall before its penalty lets go."""
    held = next((float(k) for k in range(_MOST_DECADES) if lets_go(k + 1)), inf)
    step = 0.5
    while held < inf and step >= _FINEST_DECADE:
        if not lets_go(held + step):
            held += step
        step /= 2
    return held
