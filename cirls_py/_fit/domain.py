"""Steps that keep every mean valid, for links such as the identity with a Poisson family.

The valid linear predictors form a polyhedron with a row for each observation. Only the few rows
that a step would cross are added to the programme, as cuts. A step may close all but a
hundredth of the gap to the edge, so an optimum on the edge is reached in a few iterations and
one inside is never overshot onto it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._likelihoods.glm.family import FamilyDerivatives
from .._likelihoods.glm.source import Observations, add
from .._polyhedron import Polyhedron
from .._utils.errors import ConstraintError, InfeasibleError
from .._utils.typing import Array
from ..qp._backends.registry import Backend, find_backend
from ..qp._core import Minimiser, Solution, Step
from .hessian import HessianFactor
from .likelihood import INSIDE, Likelihood, room, valid_predictor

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

    def without(self, others: "_Cuts") -> "_Cuts":
        known = {(row.tobytes(), edge) for row, edge in zip(others.normal, others.edge)}
        new = [(row.tobytes(), edge) not in known for row, edge in zip(self.normal, self.edge)]
        return _Cuts._make(part[np.array(new, dtype=bool)] for part in self)


class Stepper:
    """Takes the constrained Newton steps of one fit."""

    def __init__(self, likelihood: Likelihood, polyhedron: Polyhedron, backend: Backend) -> None:
        self.likelihood, self.polyhedron = likelihood, polyhedron
        self.minimiser = Minimiser(polyhedron, backend)
        self.held_back = False

    def step(self, hessian: HessianFactor, params: Array, valid: bool = True) -> Step:
        """Step from `params`, whose own means need not be `valid`."""
        step = self.minimiser.step(hessian.root, hessian.target, params, hessian.cond)
        self._last, self.held_back = self.minimiser, False
        if not self.likelihood.derivatives.limited:
            return step
        cuts, share = None, 1.0
        for _ in range(100):
            found = self._crossed(params if valid else None, step.point, share)
            # A row that is already cut and still crossed is so by the rounding of its predictor.
            found = found if cuts is None else found.without(cuts)
            if not len(found.depth):
                break
            cuts = found if cuts is None else _Cuts(*map(np.concatenate, zip(cuts, found)))
            while (cut_step := self._step_within(cuts, share, hessian, params)) is None:
                if not share:
                    raise self.no_valid_mean()
                share = share * 1e-3 if share > 1e-8 else 0.0
            step = cut_step
            pressed = self._last.lagrange()[len(self.polyhedron) :] > 0
            closing = cuts.normal @ step.move < -cuts.margin / _KEPT_SHARE / 2
            self.held_back, self._cuts = bool((pressed & closing & ~cuts.final).any()), cuts
        return step

    def project(self, metric: HessianFactor, params: Array, valid: bool = False) -> Array:
        """Return the nearest feasible point whose means are valid."""
        return self.step(metric._replace(target=np.zeros(len(params))), params, valid).point

    def twin(self) -> "Stepper":
        """Return a stepper whose steps leave this one's multipliers as they are."""
        return Stepper(self.likelihood, self.polyhedron, find_backend("hinge"))

    def settled(self, params: Array, scale: Array) -> Solution:
        """Describe the end of the last step, in the user's rows alone."""
        return self._last.settled(params, scale, len(self.polyhedron))

    def multipliers(self) -> tuple[Polyhedron, Array]:
        """Return the rows of the last step, cuts on the edge included, and their multipliers."""
        rows = self._last.polyhedron
        if self._last is not self.minimiser:  # a cut that stops short of the edge counts from it
            _, _, edge, margin, final = self._cuts
            rows = replace(rows, lb=np.concatenate([self.polyhedron.lb, edge + final * margin]))
        return rows, self._last.lagrange()

    def _crossed(self, current: Array | None, trial: Array, share: float) -> _Cuts:
        likelihood = self.likelihood
        return likelihood.source.reduce(
            _crossed, _deepest, likelihood.derivatives, likelihood.typical, current, trial, share
        )

    def _step_within(
        self, cuts: _Cuts, share: float, hessian: HessianFactor, params: Array
    ) -> Step | None:
        rows = Polyhedron(cuts.normal, cuts.edge + share * cuts.margin, cuts.edge + np.inf)
        start = np.zeros(len(self.polyhedron) + len(rows))
        earlier = self._last.lagrange()
        start[: len(earlier)] = earlier
        try:
            minimiser = Minimiser(self.polyhedron.stack(rows), self.minimiser.backend, start)
            minimiser.fallback, minimiser.careful = self.minimiser.fallback, self.minimiser.careful
            step = minimiser.step(hessian.root, hessian.target, params, hessian.cond)
        except ConstraintError:
            return None
        self._last, self.minimiser.fallback = minimiser, minimiser.fallback
        return step

    def no_valid_mean(self) -> InfeasibleError:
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
    """Return a likelihood in which a row on the edge keeps its starting weight.

    Its expected information is infinite, as if its mean were known, and its observed one is zero.
    """
    return likelihood.reweighted(_starting_weight_on_edge)


def _starting_weight_on_edge(
    derivatives: FamilyDerivatives, y: Array, eta: Array, start: Array, weight: Array
) -> Array:
    first = derivatives.terms(y, start, None, False)[2]
    assert first is not None
    return np.where(room(derivatives, eta) < _ON_EDGE * room(derivatives, start), first, weight)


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
    # A row on the edge is cut only once it is past it by `INSIDE`, which the deviance clips away.
    # A user's bound can therefore hold a mean exactly on the edge.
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
