"""Which coefficients rest on so few events that the likelihood is far from quadratic in them."""

import numpy as np
from statsmodels.genmod import families

from .._fit.estimate import Estimate
from .._fit.likelihood import Likelihood
from .._fit.source import Observations, add
from .._polyhedron import Polyhedron
from .._utils.typing import Array
from .approximation import Approximation

_FEW_IN_A_CELL, _FEW_FOR_EACH_COEFFICIENT = 3.5, 10  # events, divided by the scale
# The quadratic misplaces a cell by half its skewness, in standard errors. Where constraints pool k
# cells, those errors add up to sqrt(k) times as much, and beyond this they spoil the coverage.
_MOST_BIAS = 0.2
_COUNTS = (families.Binomial, families.Poisson, families.NegativeBinomial)


def on_few_events(
    likelihood: Likelihood, polyhedron: Polyhedron, estimate: Estimate, normal: Approximation
) -> Array:
    """Say for each coefficient whether its cell, or the whole model, has few events.

    A factor is a run of indicator columns that share no row; the rows that they leave are its
    reference cell. Cells to which the fit gives one value count together. For binomial data the
    rarer outcome is the event. A penalised coefficient rests on its prior too, and is left out.
    """
    family, params = likelihood.derivatives.family, estimate.params
    binomial, few = isinstance(family, families.Binomial), np.zeros(len(params), dtype=bool)
    if not (isinstance(family, _COUNTS) and normal.scale > 0):
        return few
    gram, sums, totals = likelihood.source.reduce(_tally, add)

    def events(counts: Array) -> Array:
        rest = counts[0] - counts[1] if binomial else np.inf
        return np.minimum(counts[1], rest) / normal.scale

    indicator = np.isclose(gram.diagonal(), sums[0], rtol=1e-10, atol=0) & (sums[0] > 0)
    for run in _factors(gram, indicator):
        cells = np.column_stack([sums[:, run], totals - sums[:, run].sum(axis=1)])
        value = np.append(params[run], 0.0).round(8)
        if cells[0, -1] <= 1e-10 * totals[0]:  # every level has a column
            cells, value = cells[:, :-1], value[:-1]
        pool = np.unique(value, return_inverse=True)[1]
        sparse = (events(np.array([np.bincount(pool, part) for part in cells])) < _FEW_IN_A_CELL)[
            pool
        ]
        few[run] = sparse[: len(run)] | sparse[len(run) :].any()
    few |= events(totals) < _FEW_FOR_EACH_COEFFICIENT * normal.dimension
    risk, levels = totals[1] / totals[0] * binomial, min(len(polyhedron) + 1, normal.dimension)
    pooled = max(normal.dimension - estimate.dimension, 0.0)
    variance = totals[1] * (1 - risk) / normal.scale
    if pooled * levels * (0.5 - risk) ** 2 > _MOST_BIAS**2 * variance:
        few |= polyhedron.C[polyhedron.restricts].any(axis=0)
    return few if likelihood.penalty is None else few & ~likelihood.penalty.any(axis=0)


def _tally(rows: Observations) -> tuple[Array, Array, Array]:
    """Return ``X'WX``, then the weight and the events in each column and in all."""
    weight = np.ones(len(rows.endog)) if rows.prior is None else rows.prior
    counts = weight, weight * rows.endog
    sums = np.array([rows.design.rmatvec(part) for part in counts])
    return rows.design.gram(rows.prior), sums, np.sum(counts, axis=1)


def _factors(gram: Array, indicator: Array) -> list[list[int]]:
    runs: list[list[int]] = []
    for j in np.flatnonzero(indicator).tolist():
        if runs and not gram[j, runs[-1][0] : j][indicator[runs[-1][0] : j]].any():
            runs[-1].append(j)
        else:
            runs.append([j])
    return runs
