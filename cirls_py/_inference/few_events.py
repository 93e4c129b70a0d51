"""Which coefficients rest on so few events that the likelihood is far from quadratic in them."""

from collections.abc import Iterator

import numpy as np
from statsmodels.genmod import families

from .._fit.estimate import Estimate
from .._fit.likelihood import Likelihood
from .._likelihoods.glm.source import Observations, add
from .._polyhedron import Polyhedron
from .._utils.typing import Array
from .approximation import Approximation
from .functionals import row_lengths

_FEW_IN_A_CELL, _FEW_FOR_EACH_COEFFICIENT = 3.5, 10  # events, divided by the scale
# The quadratic misplaces a cell by half its skewness, in standard errors. Where constraints pool k
# cells, those errors add up to sqrt(k) times as much, and beyond this they spoil the coverage.
_MOST_BIAS = 0.2
_ROUNDING = 1e-10  # of a sum of weights
_COUNTS = (families.Binomial, families.Poisson, families.NegativeBinomial)


def on_few_events(
    likelihood: Likelihood, polyhedron: Polyhedron, estimate: Estimate, normal: Approximation
) -> Array:
    """Say for each coefficient whether its cell, or the whole model, has few events.

    Cells to which the fit gives one value count together. For binomial data the rarer outcome is
    the event. A penalised coefficient rests on its prior too, and is left out.
    """
    family, params = likelihood.derivatives.family, estimate.params
    binomial, few = isinstance(family, families.Binomial), np.zeros(len(params), dtype=bool)
    if not (isinstance(family, _COUNTS) and normal.scale > 0):
        return few
    totals = likelihood.source.reduce(_totals, add)[0]

    def events(counts: Array) -> Array:
        rest = counts[0] - counts[1] if binomial else np.inf
        return np.minimum(counts[1], rest) / normal.scale

    # Under a canonical link, a cell's variance is at least one over its events.
    bounded = likelihood.derivatives.canonical and not normal.robust
    if not bounded or row_lengths(normal.factor).max() ** 2 * _FEW_IN_A_CELL > 1:
        gram, sums = likelihood.source.reduce(_tally, add)
        for run, cells in _factors(gram, sums, totals):
            pool = np.unique(np.append(params[run], 0.0).round(8), return_inverse=True)[1]
            pooled = np.array([np.bincount(pool, part) for part in cells])
            sparse = (events(pooled) < _FEW_IN_A_CELL) & (pooled[0] > _ROUNDING * totals[0])
            few[run] = sparse[pool[:-1]] | (
                sparse[pool[-1]] & (cells[0, -1] > _ROUNDING * totals[0])
            )
    few |= events(totals) < _FEW_FOR_EACH_COEFFICIENT * normal.dimension
    risk, levels = totals[1] / totals[0] * binomial, min(len(polyhedron) + 1, normal.dimension)
    binding = max(normal.dimension - estimate.dimension, 0.0)
    variance = totals[1] * (1 - risk) / normal.scale
    if binding * levels * (0.5 - risk) ** 2 > _MOST_BIAS**2 * variance:
        few |= polyhedron.C[polyhedron.restricts].any(axis=0)
    return few if likelihood.penalty is None else few & ~likelihood.penalty.any(axis=0)


def _counts(rows: Observations) -> tuple[Array, Array]:
    """Return each row's weight and its events."""
    weight = np.ones(len(rows.endog)) if rows.prior is None else rows.prior
    return weight, weight * rows.endog


def _totals(rows: Observations) -> tuple[Array]:
    return (np.array([part.sum() for part in _counts(rows)]),)


def _tally(rows: Observations) -> tuple[Array, Array]:
    return rows.design.gram(rows.prior), np.array([*map(rows.design.rmatvec, _counts(rows))])


def _factors(gram: Array, sums: Array, totals: Array) -> Iterator[tuple[list[int], Array]]:
    """Yield each run of indicator columns that share no row, with the counts in its cells.

    The last cell is the reference level: the rows that the run leaves.
    """
    indicator = np.isclose(gram.diagonal(), sums[0], rtol=_ROUNDING, atol=0) & (sums[0] > 0)
    runs: list[list[int]] = []
    for j in np.flatnonzero(indicator).tolist():
        if runs and not gram[j, runs[-1]].any():
            runs[-1].append(j)
        else:
            runs.append([j])
    for run in runs:
        yield run, np.column_stack([sums[:, run], totals - sums[:, run].sum(axis=1)])
