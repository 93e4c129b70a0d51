"""Which coefficients rest on so few events that the likelihood is far from quadratic in them."""

import numpy as np

from .._fit.estimate import Estimate
from .._likelihoods.penalised import Penalised
from .._likelihoods.protocol import EventCounts
from .._polyhedron import Polyhedron
from .._utils.typing import Array
from .approximation import Approximation

# Numbers of events, divided by the scale.
_FEW_IN_A_CELL = 3.5
_FEW_FOR_EACH_COEFFICIENT = 10
# The quadratic misplaces a cell by half its skewness, in standard errors. Where constraints pool k
# cells, those errors add up to sqrt(k) times as much, and beyond this they spoil the coverage.
_MOST_BIAS = 0.2
# The relative rounding error of a sum of weights.
_WEIGHT_ERROR = 1e-10


def on_few_events(
    objective: Penalised, polyhedron: Polyhedron, estimate: Estimate, normal: Approximation
) -> Array:
    """Say for each coefficient whether its cell, or the whole model, has few events.

    A penalised coefficient rests on its prior too, and is left out.
    """
    few = np.zeros(len(estimate.params), dtype=bool)
    if not normal.scale > 0:
        return few
    # With the observed information for its covariance, a cell's variance is at least one over its
    # events. Small variances then save the pass that counts by cell.
    bounded = objective.likelihood.canonical and not normal.robust
    largest_variance = np.square(normal.factor).sum(axis=1).max()
    by_cell = not bounded or largest_variance * _FEW_IN_A_CELL > 1
    counts = objective.likelihood.count_events(bool(by_cell))
    if counts is None:
        return few

    if by_cell:
        for columns in _factor_columns(counts):
            few[columns] = _in_sparse_cells(counts, columns, estimate.params, normal.scale)
    if _events(counts.totals, counts) / normal.scale < _FEW_FOR_EACH_COEFFICIENT * normal.dimension:
        few[:] = True
    if _pooling_is_biased(counts, polyhedron, estimate, normal):
        few |= polyhedron.C[polyhedron.restricts].any(axis=0)
    if objective.penalty is not None:
        few &= ~objective.penalty.any(axis=0)
    return few


def _events(totals: Array, counts: EventCounts) -> Array:
    weight, events = totals
    return np.minimum(events, weight - events) if counts.binary else events


def _factor_columns(counts: EventCounts) -> list[list[int]]:
    """Return each run of indicator columns that share no row."""
    assert counts.columns is not None and counts.gram is not None
    sums = counts.columns[0]
    indicator = np.isclose(counts.gram.diagonal(), sums, rtol=_WEIGHT_ERROR, atol=0) & (sums > 0)
    runs: list[list[int]] = []
    for j in np.flatnonzero(indicator).tolist():
        if runs and not counts.gram[j, runs[-1]].any():
            runs[-1].append(j)
        else:
            runs.append([j])
    return runs


def _in_sparse_cells(counts: EventCounts, columns: list[int], params: Array, scale: float) -> Array:
    """Mark a factor's coefficients whose own cell, or the reference cell, has few events.

    The reference is the rows that the columns leave. Cells with one fitted value count together.
    """
    assert counts.columns is not None
    own = counts.columns[:, columns]
    reference = counts.totals - own.sum(axis=1)
    cells = np.column_stack([own, reference])
    values = np.append(params[columns], 0.0).round(8)
    pool = np.unique(values, return_inverse=True)[1]
    pooled = np.array([np.bincount(pool, totals) for totals in cells])

    no_weight = _WEIGHT_ERROR * counts.totals[0]
    sparse = (_events(pooled, counts) / scale < _FEW_IN_A_CELL) & (pooled[0] > no_weight)
    sparse_reference = sparse[pool[-1]] and reference[0] > no_weight
    return sparse[pool[:-1]] | sparse_reference


def _pooling_is_biased(
    counts: EventCounts, polyhedron: Polyhedron, estimate: Estimate, normal: Approximation
) -> bool:
    weight, events = counts.totals
    risk = events / weight if counts.binary else 0.0
    cells = min(len(polyhedron) + 1, normal.dimension)
    binding = max(normal.dimension - estimate.dimension, 0.0)
    variance = events * (1 - risk) / normal.scale
    return bool(binding * cells * (0.5 - risk) ** 2 > _MOST_BIAS**2 * variance)
