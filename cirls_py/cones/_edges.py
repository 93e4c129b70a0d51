"""The edges of a polyhedral cone, by the double description method (Fukuda and Prodon 1996)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from .._polyhedron import Polyhedron
from .._utils.errors import ConstraintError
from .._utils.limits import require_fits
from .._utils.typing import Array
from ..qp._scaling import without_units

MAX_EDGES = 20_000
# A unit row and a unit edge whose product is below this are perpendicular.
_PERPENDICULAR = 1e-11
# An entry of a unit edge below this is rounding.
_NEGLIGIBLE_ENTRY = 1e-14
_PAIRS_AT_ONCE = 2_000_000
_REMEDY = "cirls.cones.project(point, Cmat) projects onto the cone without its edges."


def edges(Cmat: Any) -> Array | pd.DataFrame:
    """Find the edges (extreme rays) of the cone ``{x: Cmat @ x >= 0}``.

    Parameters
    ----------
    Cmat : array_like or sparse matrix
        One row for each constraint. Rows may be redundant or imply equalities.

    Returns
    -------
    ndarray or DataFrame
        One edge a row, of unit length and orthogonal to the null space of `Cmat`. The cone is the
        set of their non-negative combinations plus that null space. If the rows of `Cmat` are
        independent, edge ``j`` is the one at which row ``j`` is positive.

    Raises
    ------
    ConstraintError
        As soon as the cone, or that of the rows taken so far, has more than 20,000 edges.

    Examples
    --------
    >>> edges([[1, 0], [-1, 1]]).round(3)
    array([[0.707, 0.707],
           [0.   , 1.   ]])
    """
    found = _edges(Polyhedron.checked(Cmat))
    return pd.DataFrame(found, columns=Cmat.columns) if isinstance(Cmat, pd.DataFrame) else found


def _edges(cone: Polyhedron) -> Array:
    scaled, column_scale = without_units(cone.take(cone.restricts))
    if not len(scaled):
        return np.empty((0, cone.C.shape[1]))
    rows = scaled.C
    Q, R, order = linalg.qr(rows.T, pivoting=True)
    rank = int((np.abs(R.diagonal()) > _PERPENDICULAR).sum())

    # Independent rows have one edge each. The other rows then cut that cone one at a time.
    rays = linalg.solve_triangular(R[:rank, :rank], Q[:, :rank].T)[np.argsort(order[:rank])]
    rays = _unit(rays)
    tight = ~np.eye(rank, dtype=bool)
    for row in rows[np.sort(order[rank:])]:
        rays, tight = _cut(rays, tight, row, rank)

    rays[np.abs(rays) < _NEGLIGIBLE_ENTRY] = 0
    rays *= column_scale
    null_space = linalg.orth(_unit(Q[:, rank:].T * column_scale).T, rcond=0)
    return _unit(rays - rays @ null_space @ null_space.T)


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _cut(rays: Array, tight: Array, row: Array, rank: int) -> tuple[Array, Array]:
    """Intersect a cone with ``row @ x >= 0``; `tight` says which rows are zero at which rays.

    Rays on the wrong side go, and one arises where each two-dimensional face crosses the plane.
    """
    value = rays @ row
    value[np.abs(value) <= _PERPENDICULAR] = 0
    stays = value >= 0
    if stays.all():
        return rays, tight
    count = int(stays.sum())
    pairs = []
    for ray, partners in _crossing_faces(tight, np.sign(value), rank):
        count += len(partners)
        if count > MAX_EDGES:
            raise ConstraintError(
                f"The cone of {tight.shape[1] + 1:,} of the rows of Cmat already has more than "
                f"{MAX_EDGES:,} edges, which is the limit. {_REMEDY}"
            )
        pairs += [(ray, partner) for partner in partners.tolist()]
    require_fits(count, len(row) + tight.shape[1], "The edges", _REMEDY, ConstraintError)

    u, v = np.array(pairs, dtype=int).reshape(-1, 2).T
    crossings = _unit(np.abs(value[v, None]) * rays[u] + np.abs(value[u, None]) * rays[v])
    on_plane = np.concatenate([value[stays] == 0, np.ones(len(u), dtype=bool)])
    tight = np.column_stack([np.concatenate([tight[stays], tight[u] & tight[v]]), on_plane])
    return np.concatenate([rays[stays], crossings]), tight


def _crossing_faces(tight: Array, side: Array, rank: int) -> Iterator[tuple[int, Array]]:
    """Yield each ray of the smaller side, with the rays of the other side adjacent to it.

    Two rays are adjacent when no third is tight at all the rows that they share. They then share
    at least ``rank - 2`` rows, and so would any such third ray, which leaves few to compare.
    """
    incidence = tight.astype(np.float32)
    fewer = min(np.flatnonzero(side < 0), np.flatnonzero(side > 0), key=len)
    block_size = max(1, _PAIRS_AT_ONCE // len(tight))
    for first in range(0, len(fewer), block_size):
        block = fewer[first : first + block_size]
        shares_enough = incidence[block] @ incidence.T >= rank - 2
        for ray, is_candidate in zip(block, shares_enough):
            is_candidate[ray] = False
            candidates = np.flatnonzero(is_candidate)
            opposite = side[candidates] == -side[ray]
            shared = incidence[candidates] * incidence[ray]
            # Entry (i, j): candidate j is tight wherever the ray and opposite candidate i both are.
            covers = shared[opposite] @ shared.T == shared[opposite].sum(axis=1, keepdims=True)
            only_by_itself = covers.sum(axis=1) == 1
            yield int(ray), candidates[opposite][only_by_itself]
