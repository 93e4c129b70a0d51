"""Steps that keep every mean valid, for links such as the identity with a Poisson family.

The valid linear predictors form a polyhedron with a row for each observation. Only the few rows
that a step would cross are added to the programme, as cuts. A step may close all but a
hundredth of the gap to the edge, so an optimum on the edge is reached in a few iterations and
one inside is never overshot onto it.
"""

import copy
from typing import NamedTuple

import numpy as np

from .._polyhedron import Polyhedron
from .._utils.errors import InfeasibleError
from .._utils.typing import Array
from ..qp._backends.registry import Backend
from ..qp._core import Minimiser, Solution, Step
from .family import FamilyDerivatives
from .hessian import HessianFactor
from .likelihood import INSIDE, Likelihood, room, valid_predictor
from .source import Observations, add

_KEPT_SHARE = 1e-2
# Gaps relative to the starting one: under the first a row counts as on the edge, and is held
# at the second.
_ON_EDGE, _EDGE_MARGIN = 1e-8, 1e-11
_MOST_CUTS = 20

_NO_VALID_MEAN = (
    "No coefficients satisfy the constraints and give every observation a mean that the {family} "
    "family allows with the {link} link. Loosen the constraints, add an intercept, or use a link "
    "without a limited domain, such as the log for counts or the logit for proportions."
)


class _Cuts(NamedTuple):
    """Observations ``normal @ params >= edge + margin``, the deepest violation first."""

    depth: Array
    normal: Array
    edge: Array
    margin: Array
    final: Array


class Stepper:
    """Takes the constrained Newton steps of one fit."""

    def __init__(self, likelihood: Likelihood, polyhedron: Polyhedron, backend: Backend) -> None:
        self.likelihood, self.polyhedron = likelihood, polyhedron
        self.minimiser = Minimiser(polyhedron, backend)
        self.held_back = False

    def step(self, metric: HessianFactor, params: Array, valid: bool = True) -> Step:
        """Step from `params`, whose own means need not be `valid`."""
        root, target, cond = metric
        step = self.minimiser.step(root, target, params, cond)
        self._last, self.held_back = self.minimiser, False
        if not self.likelihood.derivatives.limited:
            return step
        cuts, share = None, 1.0
        for _ in range(100):
            found = self._crossed(params if valid else None, params + step.move, share)
            if not len(found.depth):
                break
            cuts = found if cuts is None else _Cuts(*map(np.concatenate, zip(cuts, found)))
            while (cut_step := self._step_within(cuts, share, metric, params)) is None:
                if not share:
                    raise self._no_valid_mean()
                share = share * 1e-3 if share > 1e-8 else 0.0
            step = cut_step
            pressed = self._last.lagrange()[len(self.polyhedron) :] > 0
            self.held_back = bool((pressed & ~cuts.final).any())
        return step

    def solution(self, params: Array) -> Solution:
        """Describe the end of the last step, in the user's rows alone."""
        return self._last.solution(params, len(self.polyhedron))

    def on_edge(self, params: Array) -> int:
        """Count the observations on the edge; raise if the deviance is infinite there."""
        count, impossible = edge_counts(self.likelihood, params)
        if impossible:
            raise self._no_valid_mean()
        return count

    def _crossed(self, current: Array | None, trial: Array, share: float) -> _Cuts:
        likelihood = self.likelihood
        return likelihood.source.reduce(
            _crossed, _deepest, likelihood.derivatives, likelihood.typical, current, trial, share
        )

    def _step_within(
        self, cuts: _Cuts, share: float, metric: HessianFactor, params: Array
    ) -> Step | None:
        rows = Polyhedron(cuts.normal, cuts.edge + share * cuts.margin, cuts.edge + np.inf)
        start = np.zeros(len(self.polyhedron) + len(rows))
        earlier = self._last.lagrange()
        start[: len(earlier)] = earlier
        try:
            minimiser = Minimiser(self.polyhedron.stack(rows), self.minimiser.backend, start)
            minimiser.fallback = self.minimiser.fallback
            step = minimiser.step(metric.root, metric.target, params, metric.cond)
        except InfeasibleError:
            return None
        self._last, self.minimiser.fallback = minimiser, minimiser.fallback
        return step

    def _no_valid_mean(self) -> InfeasibleError:
        derivatives = self.likelihood.derivatives
        family, link = type(derivatives.family).__name__, type(derivatives.link).__name__
        return InfeasibleError(_NO_VALID_MEAN.format(family=family, link=link))


def edge_counts(likelihood: Likelihood, params: Array) -> tuple[int, int]:
    """Count the observations on the edge with a finite deviance, and with an infinite one."""
    if not likelihood.derivatives.limited:
        return 0, 0
    return likelihood.source.reduce(
        _edge_rows, add, likelihood.derivatives, likelihood.typical, params
    )


def softened(likelihood: Likelihood) -> Likelihood:
    """Return a likelihood whose curvature stays meaningful on the edge."""
    other = copy.copy(likelihood)
    other.derivatives = _Softened(likelihood.derivatives, likelihood.typical)
    return other


class _Softened(FamilyDerivatives):
    """Gives a row on the edge its starting weight.

    Its expected information is infinite, as if its mean were known, and its observed one is zero.
    """

    def __init__(self, derivatives: FamilyDerivatives, typical: float) -> None:
        super().__init__(derivatives.family)
        self._derivatives, self._typical = derivatives, typical

    def terms(
        self, y: Array, eta: Array, prior: Array | None, observed: bool
    ) -> tuple[float, Array, Array | None]:
        deviance, score, weight = self._derivatives.terms(y, eta, prior, observed)
        start = self.start(y, self._typical)
        modest = self._derivatives.terms(y, start, prior, False)[2]
        assert weight is not None and modest is not None
        on_edge = room(self, eta) < _ON_EDGE * room(self, start)
        return deviance, score, np.where(on_edge, modest, weight)


def _crossed(
    rows: Observations,
    derivatives: FamilyDerivatives,
    typical: float,
    current: Array | None,
    trial: Array,
    share: float,
) -> _Cuts:
    start = derivatives.start(rows.endog, typical)
    now, eta = start if current is None else rows.predictor(current), rows.predictor(trial)
    unit, offset = room(derivatives, start), 0.0 if rows.offset is None else rows.offset
    low, high = derivatives.domain
    sign = np.where(eta - low < high - eta, 1.0, -1.0)
    edge = np.where(sign > 0, low, high)
    gap = sign * (now - edge)
    final = gap < _ON_EDGE * unit
    margin = np.where(final, _EDGE_MARGIN * unit, _KEPT_SHARE * gap)
    # The last hair is not enforced, so that a user's bound can hold a mean exactly on the edge.
    depth = (np.where(final, 0.0, share * margin / 2) - sign * (eta - edge)) / unit - INSIDE
    worst = np.flatnonzero(depth > 0)
    worst = worst[np.argsort(-depth[worst])[:_MOST_CUTS]]
    normal = rows.design.take(worst).toarray() * sign[worst, None]
    return _Cuts(depth[worst], normal, (sign * (edge - offset))[worst], margin[worst], final[worst])


def _deepest(first: _Cuts, second: _Cuts) -> _Cuts:
    order = np.argsort(-np.concatenate([first.depth, second.depth]))[:_MOST_CUTS]
    return _Cuts(*(np.concatenate(pair)[order] for pair in zip(first, second)))


@np.errstate(all="ignore")
def _edge_rows(
    rows: Observations, derivatives: FamilyDerivatives, typical: float, params: Array
) -> tuple[int, int]:
    start, eta = (
        derivatives.start(rows.endog, typical),
        valid_predictor(rows, derivatives, typical, params),
    )
    gap = room(derivatives, eta) / room(derivatives, start)
    # Where the deviance is infinite on the edge, the score grows at least as fast as 1 / gap.
    pull = np.abs(derivatives.terms(rows.endog, eta, None, False)[1]) * room(derivatives, eta)
    weight = derivatives.terms(rows.endog, start, None, False)[2]
    assert weight is not None
    barrier = pull > 1e-5 * weight * room(derivatives, start) ** 2
    return int(((gap < _ON_EDGE) & ~barrier).sum()), int(((gap < 2 * INSIDE) & barrier).sum())
