"""Warnings about an effect for each of many small strata, whether absorbed or in the formula.

With T trials in a stratum, the coefficients of a binary outcome are too large by about one part
in T - 1, however many strata there are. A negative binomial's alpha is too small likewise.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from statsmodels.genmod import families

from ..._procedure import Outcome
from ..._smoothing.penalty import Penalty, quadratic_penalties
from ..._utils.errors import warn
from ..._utils.typing import Array
from ..glm.negative_binomial import NegativeBinomial
from .factors import Factors
from .source import limits

if TYPE_CHECKING:
    from ..glm.model import ConstrainedGLM

# Strata are small below this mean size, where the bias passes 5%.
_SMALL_STRATUM = 20
# With fewer strata than these, the bias is well within a standard error.
_FEWEST_STRATA = 20


class Strata(NamedTuple):
    """The number of free `effects` of the factors called `name`, and of informative rows."""

    name: str
    effects: float
    observations: float


def observations(model: ConstrainedGLM, rows: Array) -> float:
    """Count the observations in the marked rows; for a binomial family, the trials."""
    sizes = model.freq_weights * model.n_trials
    is_binomial = isinstance(model.family, families.Binomial)
    if is_binomial and np.array_equal(model.var_weights, model.var_weights.round()):
        sizes = sizes * model.var_weights  # whole numbers count trials
    return float(sizes[rows].sum())


def _can_be_biased(family: families.Family, penalties: Sequence[Penalty]) -> bool:
    if isinstance(family, NegativeBinomial):
        return not quadratic_penalties(penalties)  # under those, REML allows for the strata
    return isinstance(family, families.Binomial)


def formula_strata(model: ConstrainedGLM) -> Strata | None:
    """Return the largest factor in the formula that is free of constraints and penalties."""
    width = len(model._polyhedron.names)
    if width < _FEWEST_STRATA or model._dataset.formula is None:
        return None
    if not _can_be_biased(model.family, model._penalties):
        return None
    held = model._polyhedron.constrained_columns
    for penalty in model._penalties:
        held |= penalty.root.any(axis=0)
    terms = [term for term in model._terms().terms if term.factors]
    factors = [
        term
        for term in terms
        if all(factor.levels is not None for factor in term.factors)
        and not held[list(term.columns)].any()
    ]
    largest = max(factors, key=lambda term: len(term.columns), default=None)
    if largest is None or len(largest.columns) < _FEWEST_STRATA - 1:
        return None
    if isinstance(model.family, families.Binomial) and len(terms) == 1:
        return None  # the strata's own means are all that is estimated

    rows = model._all_rows()
    # Rows are in one stratum if a random combination of its columns agrees.
    mixture = np.zeros(width)
    mixture[list(largest.columns)] = np.random.default_rng(0).normal(size=len(largest.columns))
    values, codes = np.unique(rows.design.matvec(mixture).round(9), return_inverse=True)
    at_limit = limits(rows, Factors([codes], [len(values)]), model._derivatives) != 0
    informative = ~at_limit & (model.freq_weights > 0)
    count = len(np.unique(codes[informative]))
    return Strata(largest.name, count, observations(model, informative))


def small_strata_warnings(
    family: families.Family, penalties: Sequence[Penalty], strata: Strata | None
) -> list[str]:
    if strata is None or strata.effects < _FEWEST_STRATA or not _can_be_biased(family, penalties):
        return []
    size = strata.observations / strata.effects
    if size >= _SMALL_STRATUM:
        return []
    found = f"The model has a free effect for every {size:.3g} observations, in {strata.name}"
    if isinstance(family, families.Binomial):
        return [
            f"{found}. With a binary outcome, such small strata bias the coefficients away from "
            f"zero, by roughly {1 / max(size - 1, 1):.0%}, however many they are. Use "
            "cirls_py.conditional_logit(formula, data, groups=...), which has no such bias."
        ]
    return [
        f"{found}. Such small strata bias the negative binomial's alpha toward zero, so intervals "
        "are too narrow. Use the Poisson family with cov_type='cluster', whose coefficients have "
        "no such bias."
    ]


def with_warnings(outcome: Outcome, messages: list[str]) -> Outcome:
    """Give these warnings, and keep them for the summary."""
    if not messages:
        return outcome
    for message in messages:
        warn(message)
    diagnostics = (*outcome.estimate.diagnostics, *messages)
    return outcome._replace(estimate=replace(outcome.estimate, diagnostics=diagnostics))
