"""Steps that keep every mean valid, for links such as the identity with a Poisson family.

The valid linear predictors form a polyhedron with a row for each observation. Only the few rows
that a step would cross are added to the programme, as cuts. A step may close all but a
hundredth of the gap to the edge, so an optimum on the edge is reached in a few iterations and
one inside is never overshot onto it.
"""

import copy
from typing import NamedTuple

import numpy as np

from .._errors import InfeasibleError
from .._polyhedron import Polyhedron
from .._typing import Array
from ..qp._backend import Backend
from ..qp._core import Minimiser, Solution, Step
from .kernel import Kernel
from .likelihood import INSIDE, Likelihood, room, valid_predictor
from .metric import Metric
from .rows import Rows, add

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
    """Rows ``normal @ params >= edge + margin``, the deepest violation first."""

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

    def step(self, metric: Metric, params: Array, valid: bool = True) -> Step:
        """Step from `params`, whose own means need not be `valid`."""
        root, target, cond = metric
        step = self.minimiser.step(root, target, params, cond)
        self._last, self.held_back = self.minimiser, False
        if not self.likelihood.kernel.limited:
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
            _crossed, _deepest, likelihood.kernel, likelihood.typical, current, trial, share
        )

    def _step_within(self, cuts: _Cuts, share: float, metric: Metric, params: Array) -> Step | None:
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
        kernel = self.likelihood.kernel
        family, link = type(kernel.family).__name__, type(kernel.link).__name__
        return InfeasibleError(_NO_VALID_MEAN.format(family=family, link=link))


def edge_counts(likelihood: Likelihood, params: Array) -> tuple[int, int]:
    """Count the observations on the edge with a finite deviance, and with an infinite one."""
    if not likelihood.kernel.limited:
        return 0, 0
    return likelihood.source.reduce(_edge_rows, add, likelihood.kernel, likelihood.typical, params)


def softened(likelihood: Likelihood) -> Likelihood:
    """Return a likelihood whose curvature stays meaningful on the edge."""
    other = copy.copy(likelihood)
    other.kernel = _Softened(likelihood.kernel, likelihood.typical)
    return other


class _Softened(Kernel):
    """Gives a row on the edge its starting weight.

    Its expected information is infinite, as if its mean were known, and its observed one is zero.
    """

    def __init__(self, kernel: Kernel, typical: float) -> None:
        super().__init__(kernel.family)
        self._kernel, self._typical = kernel, typical

    def terms(
        self, y: Array, eta: Array, prior: Array | None, observed: bool
    ) -> tuple[float, Array, Array | None]:
        deviance, score, weight = self._kernel.terms(y, eta, prior, observed)
        start = self.start(y, self._typical)
        modest = self._kernel.terms(y, start, prior, False)[2]
        assert weight is not None and modest is not None
        on_edge = room(self, eta) < _ON_EDGE * room(self, start)
        return deviance, score, np.where(on_edge, modest, weight)


def _crossed(
    rows: Rows, kernel: Kernel, typical: float, current: Array | None, trial: Array, share: float
) -> _Cuts:
    start = kernel.start(rows.endog, typical)
    now, eta = start if current is None else rows.predictor(current), rows.predictor(trial)
    unit, offset = room(kernel, start), 0.0 if rows.offset is None else rows.offset
    low, high = kernel.domain
    sign = np.where(eta - low < high - eta, 1.0, -1.0)
    edge = np.where(sign > 0, low, high)
    gap = sign * (now - edge)
    final = gap < _ON_EDGE * unit
    margin = np.where(final, _EDGE_MARGIN * unit, _KEPT_SHARE * gap)
    # The last hair is not enforced, so that a user's bound can hold a mean exactly on the edge.
    depth = (np.where(final, 0.0, share * margin / 2) - sign * (eta - edge)) / unit - INSIDE
    worst = np.flatnonzero(depth > 0)
    worst = worst[np.argsort(-depth[worst])[:_MOST_CUTS]]
    normal = rows.exog[worst] * sign[worst, None]
    return _Cuts(depth[worst], normal, (sign * (edge - offset))[worst], margin[worst], final[worst])


def _deepest(first: _Cuts, second: _Cuts) -> _Cuts:
    order = np.argsort(-np.concatenate([first.depth, second.depth]))[:_MOST_CUTS]
    return _Cuts(*(np.concatenate(pair)[order] for pair in zip(first, second)))


@np.errstate(all="ignore")
def _edge_rows(rows: Rows, kernel: Kernel, typical: float, params: Array) -> tuple[int, int]:
    start, eta = kernel.start(rows.endog, typical), valid_predictor(rows, kernel, typical, params)
    gap = room(kernel, eta) / room(kernel, start)
    # Where the deviance is infinite on the edge, the score grows at least as fast as 1 / gap.
    pull = np.abs(kernel.terms(rows.endog, eta, None, False)[1]) * room(kernel, eta)
    weight = kernel.terms(rows.endog, start, None, False)[2]
    assert weight is not None
    barrier = pull > 1e-5 * weight * room(kernel, start) ** 2
    return int(((gap < _ON_EDGE) & ~barrier).sum()), int(((gap < 2 * INSIDE) & barrier).sum())
