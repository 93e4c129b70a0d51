"""The steps of any model's fit: the penalties' weights, the search, a nuisance parameter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import exp, log
from typing import NamedTuple

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ._fit import irls
from ._fit.estimate import Defects, Estimate, Scale, estimate, warn_of_fit
from ._fit.freedom import face_factor
from ._likelihoods.penalised import Penalised
from ._likelihoods.protocol import Likelihood
from ._polyhedron import Polyhedron
from ._selection.record import NO_SELECTION, Selection
from ._selection.weights import choose_absolute_weights, require_residual_df
from ._smoothing.penalty import (
    Criterion,
    Penalty,
    Smoothing,
    absolute_penalties,
    quadratic_penalties,
)
from ._smoothing.weights import choose_weights
from ._turning.search import best_fit
from ._utils.errors import warn
from ._utils.typing import Array

# A nuisance parameter has converged once it changes by less than this share.
_NUISANCE_TOLERANCE = 1e-7
# Below this relative change, the weights of penalties and the face that binds are kept.
_SMALL_CHANGE = 1e-2
_MOST_ROUNDS = 100
_MOST_CHOICES = 8
_MOST_TURNING_CHOICES = 3
# The longest extrapolation of a round's change, as a multiple of it.
_MOST_EXTRAPOLATION = 4.0


class Outcome(NamedTuple):
    """What a fit found. The objective has the chosen weights and any nuisance parameter.

    `penalties` and `smoothing` are the quadratic penalties, and `selection` the absolute ones.
    """

    estimate: Estimate
    history: list[irls.Iterate]
    objective: Penalised
    penalties: Sequence[Penalty]
    smoothing: Sequence[Smoothing]
    scale_rule: Scale
    selection: Selection = NO_SELECTION


def fit_model(
    likelihood: Likelihood,
    polyhedron: Polyhedron,
    penalties: Sequence[Penalty],
    options: irls.Options,
    start: Array | None,
    scale: Scale,
    defects: Defects = list,
) -> Outcome:
    """Fit a likelihood under constraints and penalties, and give the warnings that it calls for."""
    procedure = _Procedure(polyhedron.opened(), penalties, options, start, scale)
    fit = procedure.fit(likelihood, start)
    settled = True
    if likelihood.nuisance is not None:
        fit, settled = procedure.with_best_nuisance(fit)
    found = replace(estimate(fit, polyhedron, scale, defects), turning=procedure.turning)
    warn_of_fit(fit, polyhedron.names, defects)

    likelihood = fit.objective.likelihood
    messages = likelihood.diagnostics(found.params)
    for message in messages:
        warn(message)
    if found.converged and not settled:
        assert likelihood.nuisance is not None
        name, value = likelihood.nuisance
        message = f"The estimate of {name}, {value:.4g}, did not converge. Simplify the model."
        warn(message, ConvergenceWarning)
        messages = [*messages, message]
        found = replace(found, converged=False)
    if messages:
        found = replace(found, diagnostics=(*found.diagnostics, *messages))
    quadratic = quadratic_penalties(penalties)
    return Outcome(
        found,
        fit.history,
        fit.objective,
        quadratic,
        procedure.smoothing,
        scale,
        procedure.selection,
    )


@dataclass(eq=False)
class _Procedure:
    """The problem, and in `smoothing` and `selection` the latest weights of its penalties.

    The polyhedron's turns lie in the steps `turning` of the latest fit, and are open before it.
    """

    polyhedron: Polyhedron
    penalties: Sequence[Penalty]
    options: irls.Options
    given_start: Array | None
    scale: Scale
    smoothing: Sequence[Smoothing] = ()
    selection: Selection = NO_SELECTION
    turning: tuple[int, ...] = ()

    def fit(self, likelihood: Likelihood, start: Array | None) -> irls.Fit:
        """Fit, and again if weights that depend on the constraints were chosen under others."""
        cross_validates = any(
            penalty.lam != "reml" and isinstance(penalty.lam, str | None)
            for penalty in self.penalties
        )
        for _ in range(_MOST_TURNING_CHOICES):
            earlier = self.turning
            fit = self._with_chosen_weights(likelihood, start)
            if self.turning == earlier or not cross_validates:
                break
        return fit

    def _with_chosen_weights(self, likelihood: Likelihood, start: Array | None) -> irls.Fit:
        """Choose the penalties' weights, the quadratic ones first, and fit under them."""
        quadratic = quadratic_penalties(self.penalties)
        absolute = absolute_penalties(self.penalties)
        chosen = choose_weights(likelihood, self.polyhedron, quadratic, self.options, self.scale)
        self.smoothing = chosen.smoothing
        if absolute and any(found.criterion is not Criterion.GIVEN for found in chosen.smoothing):
            require_residual_df(chosen.objective)
        selected = choose_absolute_weights(
            chosen.objective, self.polyhedron, absolute, self.options, self.scale
        )
        self.selection = selected.selection
        if start is None:
            start = chosen.start if selected.start is None else selected.start
        return self._minimise(selected.objective, start)

    def _minimise(self, objective: Penalised, start: Array | None) -> irls.Fit:
        fit, self.turning = best_fit(objective, self.polyhedron, self.options, start)
        self.polyhedron = self.polyhedron.turning_in(self.turning)
        return fit

    def with_best_nuisance(self, fit: irls.Fit) -> tuple[irls.Fit, bool]:
        """Alternate between the nuisance parameter and the rest; say whether they settled.

        Without a penalty the two are almost orthogonal, and each round gains a digit or more.
        """
        binding = fit.held_rows
        earlier = None
        for round_number in range(_MOST_ROUNDS):
            likelihood = fit.objective.likelihood
            assert likelihood.nuisance is not None
            covariance = None
            if fit.objective.penalty is not None or fit.objective.absolute is not None:
                factor = face_factor(fit.identification, fit.params, binding)
                covariance = factor @ factor.T
            latest = _Round(
                likelihood.nuisance.value, likelihood.best_nuisance(fit.params, covariance)
            )
            if latest.changes_by_at_most(_NUISANCE_TOLERANCE):
                return fit, True

            choose = round_number < _MOST_CHOICES and not latest.changes_by_at_most(_SMALL_CHANGE)
            value = latest.best
            if covariance is not None and earlier is not None:
                value = latest.extrapolated(earlier)
            earlier = latest
            likelihood = likelihood.with_nuisance(value)
            start = fit.params if fit.converged else self.given_start
            if choose:
                fit = self.fit(likelihood, start)
                binding = fit.held_rows
            else:
                fit = self._minimise(fit.objective.on(likelihood), start)
            if not fit.converged and round_number >= _MOST_CHOICES:
                break
        return fit, False


class _Round(NamedTuple):
    """A nuisance parameter's value in a fit, and its best value at that fit's coefficients."""

    used: float
    best: float

    def changes_by_at_most(self, share: float) -> bool:
        return abs(self.best - self.used) <= share * self.best

    def extrapolated(self, earlier: _Round) -> float:
        """Return the fixed point by the secant method in the logarithm.

        A penalised term and a dispersion explain the same variation, so plain rounds are slow.
        """
        if min(*self, *earlier) <= 0 or self.used == earlier.used:
            return self.best
        change = log(self.best / self.used)
        slope = (change - log(earlier.best / earlier.used)) / log(self.used / earlier.used)
        if slope >= 0:
            return self.best
        multiple = min(-1 / slope, _MOST_EXTRAPOLATION)
        return self.used * exp(max(multiple, 1 / _MOST_EXTRAPOLATION) * change)
