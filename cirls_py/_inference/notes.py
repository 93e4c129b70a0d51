"""What a summary says about its standard errors, intervals and tests."""

from __future__ import annotations

import numpy as np

from .._utils.errors import listing
from .approximation import Substitute
from .approximator import CONTRADICTION_LEVEL
from .binding import contradiction_pvalue
from .distribution import CONTRADICTED
from .intervals.likelihood import REFITS_EACH
from .intervals.registry import METHODS
from .truncated_normal import FAR
from .uncertainty import Uncertainty

# Within this many standard errors of a bound, it matters that the draws never touch it.
_BESIDE_A_BOUND = 3.0
_MOST_NAMED = 4


def warnings_of(uncertainty: Uncertainty) -> list[str]:
    """Return the warnings that a summary repeats."""
    messages = [*uncertainty.estimate.diagnostics, *uncertainty.cluster_warnings()]
    if uncertainty.is_contradicted():
        messages.append(CONTRADICTED)
    elif contradiction_pvalue(uncertainty) < CONTRADICTION_LEVEL:
        messages.append("The data contradict the constraints; see test_constraints('constraints').")
    return messages


def method_notes(uncertainty: Uncertainty) -> list[str]:
    """Return the paragraphs that name the methods."""
    truncated = uncertainty.truncated()
    if np.isnan(truncated.normal.scale):
        return [
            "No degrees of freedom are left for the scale, so there is no uncertainty to report."
        ]
    method = uncertainty.default_method() if uncertainty.kept is None else "likelihood"
    notes = [] if method == "likelihood" else _few_events(uncertainty)
    notes += _approximation(uncertainty)
    notes += _turning_points(uncertainty)

    simulation = uncertainty.simulation()
    if not simulation.needed and method != "likelihood":
        exact = "errors and intervals are exact normal ones, with no simulation."
        if not len(truncated.region):
            return [*notes, f"Standard {exact}"]
        return [*notes, f"No inequality is within {FAR:g} standard errors: standard {exact}"]

    notes.append(METHODS[method].note)
    if uncertainty.sandwich is not None:
        notes.append(_robust_profile(uncertainty))
    sample = simulation.sample
    independent = sample.effective_size == simulation.nsim
    kind = "truncated normal" if independent else f"effective size {sample.effective_size:,.0f}"
    seed = uncertainty.settings.seed
    notes.append(f"Std err: {simulation.nsim:,} draws ({kind}, {sample.method}, seed {seed}).")
    if method == "simulation" and truncated.clearance < _BESIDE_A_BOUND:
        notes.append("Simulated intervals cannot cover a boundary value; ci_method='profile' can.")
    return notes


def _few_events(uncertainty: Uncertainty) -> list[str]:
    names = uncertainty.poorly_approximated()
    if not names:
        return []
    obstacle = uncertainty.obstacle_to_refits
    if obstacle is None:
        refits = REFITS_EACH * len(uncertainty.estimate.params)
        remedy = (
            f"Use ci_method='likelihood', which takes about {refits:,} refits for this table, or "
            f"t_test(..., method='likelihood'), which takes about {REFITS_EACH} for each row"
        )
    else:
        remedy = f"method='likelihood' {obstacle.value}"
    poor = listing(names, _MOST_NAMED)
    return [f"Warning: Few events make intervals and tests poor for {poor}. {remedy}."]


def _approximation(uncertainty: Uncertainty) -> list[str]:
    truncated = uncertainty.truncated()
    substitute = truncated.normal.substitute
    sandwich = uncertainty.sandwich
    notes = []
    if substitute is not Substitute.NONE and uncertainty.estimate.converged:
        notes.append(
            f"With no unconstrained estimate ({substitute}), the normal approximation comes from "
            "an expansion of the likelihood at the constrained one."
        )
        if sandwich is not None:
            notes.append("The robust covariance is kept at or above the model's.")
    if not truncated.exact:
        notes.append("Uncertainty leaves out some constraints on the unidentified coefficients.")
    if sandwich is not None and sandwich.kind in ("hc1", "hc2", "hc3"):
        notes.append(
            f"As in statsmodels' GLM, {sandwich.cov_type} makes no small-sample correction: it is "
            "HC0."
        )
    return notes


def _turning_points(uncertainty: Uncertainty) -> list[str]:
    turns = uncertainty.polyhedron.turns
    if not turns:
        return []
    names = listing(list(dict.fromkeys(turn.name for turn in turns)))
    free = sum(map(len, uncertainty.turning_steps))
    steps = sum(turn.steps for turn in turns)
    return [
        f"The turning point of {names} is estimated, which the degrees of freedom count. To allow "
        f"for the search, standard errors, intervals and tests leave free the {free} of {steps} "
        "steps in which it may lie. See argmin() or argmax()."
    ]


def _robust_profile(uncertainty: Uncertainty) -> str:
    units = uncertainty.approximation().wishart_df
    basis = "" if np.isnan(units) else f" (about {units:,.0f} effective units)"
    if uncertainty.is_marginal:
        return (
            f"The robust covariance{basis} is used for one contrast at a time: each interval is "
            "the unconstrained one, widened for the estimate and clipped to the feasible range."
        )
    return f"The robust covariance{basis} is used jointly, in all the constrained directions."
