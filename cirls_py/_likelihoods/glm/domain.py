"""The rows that keep every mean valid, for links such as the identity with a Poisson family.

A step may close all but a hundredth of a row's gap to the edge, so an optimum on the edge is
reached in a few iterations and one inside is never overshot onto it.
"""

import numpy as np

from ..._polyhedron import Polyhedron
from ..._utils.typing import Array
from ..protocol import DomainRows, EdgeCounts
from .rows import INSIDE, RowModel
from .source import Observations

_KEPT_SHARE = 1e-2
# A row is on the edge once its gap is under this share of its starting one.
_ON_EDGE = 1e-8
# It is then held at this share.
_EDGE_MARGIN = 1e-11
# A score times the gap, as a share of its starting size, above which the edge is a barrier.
_BARRIER = 1e-5
_MOST_ROWS = 20


def crossed_rows(
    rows: Observations, model: RowModel, current: Array | None, trial: Array, share: float
) -> DomainRows:
    start = model.start(rows.endog)
    before = start if current is None else rows.predictor(current)
    after = rows.predictor(trial)
    starting_gap = model.room(start)

    low, high = model.derivatives.domain
    inward = np.where(after - low < high - after, 1.0, -1.0)
    edge = np.where(inward > 0, low, high)
    gap = inward * (before - edge)
    on_edge = gap < _ON_EDGE * starting_gap
    margin = np.where(on_edge, _EDGE_MARGIN * starting_gap, _KEPT_SHARE * gap)
    # A row on the edge is cut only once it is past it by `INSIDE`, which the deviance clips away.
    # A user's bound can therefore hold a mean exactly on the edge.
    least_gap = np.where(on_edge, 0.0, share * margin / 2)
    depth = (least_gap - inward * (after - edge)) / starting_gap - INSIDE

    worst = np.flatnonzero(depth > 0)
    worst = worst[np.argsort(-depth[worst])[:_MOST_ROWS]]
    normal = rows.design.take(worst).toarray() * inward[worst, None]
    bound = inward * (edge if rows.offset is None else edge - rows.offset)
    return DomainRows(depth[worst], normal, bound[worst], margin[worst], gap[worst], on_edge[worst])


def deepest_of(first: DomainRows, second: DomainRows) -> DomainRows:
    both = first.stack(second)
    return both.take(np.argsort(-both.depth)[:_MOST_ROWS])


def all_rows(rows: Observations, model: RowModel) -> Polyhedron:
    offset = np.zeros(len(rows.endog)) if rows.offset is None else rows.offset
    distinct = np.unique(np.column_stack([rows.design.toarray(), offset]), axis=0)
    low, high = model.derivatives.domain
    return Polyhedron(distinct[:, :-1], low - distinct[:, -1], high - distinct[:, -1])


@np.errstate(all="ignore")
def edge_counts(rows: Observations, model: RowModel, params: Array) -> EdgeCounts:
    y = rows.endog
    eta = model.predictor(rows, params)
    gap = model.room(eta)
    starting_gap = model.room(model.start(y))
    # Where the deviance is infinite on the edge, the score grows at least as fast as 1 / gap.
    score = model.derivatives.expected(y, eta).score
    barrier = np.abs(score) * gap > _BARRIER * model.starting_weight(y) * starting_gap**2
    finite = (gap / starting_gap < _ON_EDGE) & ~barrier
    infinite = (gap / starting_gap < 2 * INSIDE) & barrier
    return EdgeCounts(int(finite.sum()), int(infinite.sum()))


def starting_weight_on_edge(model: RowModel, y: Array, eta: Array, weight: Array) -> Array:
    """Give a row on the edge its starting weight.

    Its expected information is infinite, as if its mean were known, and its observed one is zero.
    """
    on_edge = model.room(eta) < _ON_EDGE * model.room(model.start(y))
    return np.where(on_edge, model.starting_weight(y), weight)
