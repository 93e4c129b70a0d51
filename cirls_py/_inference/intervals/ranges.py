"""The least and greatest values of many functionals over one polyhedron: linear programmes."""

from __future__ import annotations

from math import inf

import numpy as np

from ..._polyhedron import Polyhedron
from ..._utils.progress import progress
from ..._utils.typing import Array
from ..functionals import row_lengths
from .path import ANGLE

# A unit row that changes more slowly than this along a unit move is constant.
_LEAST_RATE = 1e-10
# The bounds move out at random by about this many standard errors, so that no vertex is degenerate.
_PERTURBATION = 1e-9
_PIVOTS_PER_DIMENSION = 50


def ranges(rows: Array, se: Array, polyhedron: Polyhedron, point: Array, units: Array) -> Array:
    """Return the range of each of ``rows @ x`` over a polyhedron that holds `point`.

    The functionals' standard errors set the precision, and `units` makes the columns comparable.
    """
    linked = linked_rows(rows, polyhedron).shifted(point)
    moves = np.tile([-inf, inf], (len(rows), 1))
    if len(linked):
        columns = linked.C.any(axis=0)
        C = linked.C[:, columns] / units[columns]
        length = row_lengths(C)
        # In the coordinates singular * (right @ x), the constraints have orthonormal columns.
        left, singular, right = np.linalg.svd(C / length[:, None], full_matrices=False)
        kept = singular > _LEAST_RATE * singular[0]
        scaled = rows / units
        inside = scaled[:, columns] @ right[kept].T
        outside = scaled.copy()
        outside[:, columns] -= inside @ right[kept]
        limited = row_lengths(outside) <= ANGLE * row_lengths(scaled)
        lb = np.minimum(linked.lb / length, 0.0)
        ub = np.maximum(linked.ub / length, 0.0)
        if limited.any():
            objectives = inside[limited] / singular[kept]
            moves[limited] = _extremes(objectives, se[limited], Polyhedron(left[:, kept], lb, ub))
    return (rows @ point)[:, None] + moves


def linked_rows(rows: Array, polyhedron: Polyhedron) -> Polyhedron:
    """Return the constraints that share a column with the functionals, or with one that does."""
    pattern = (polyhedron.C != 0) & polyhedron.restricts[:, None]
    linked = pattern[:, rows.any(axis=0)].any(axis=1)
    latest = linked
    while latest.any():
        latest = pattern[:, pattern[latest].any(axis=0)].any(axis=1) & ~linked
        linked = linked | latest
    return Polyhedron(polyhedron.C[linked], polyhedron.lb[linked], polyhedron.ub[linked])


def _extremes(objectives: Array, se: Array, region: Polyhedron) -> Array:
    """Return the ranges over a region that holds the origin and has orthonormal columns."""
    sizes = row_lengths(objectives)
    objectives = objectives / sizes[:, None]
    extremes = np.empty((len(objectives), 2))
    if len(region) == region.C.shape[1]:
        # Independent rows can each be put on either bound.
        weights = objectives @ region.C.T
        weights[np.abs(weights) <= _LEAST_RATE] = 0.0
        for column, (rising, falling) in enumerate(
            [(region.lb, region.ub), (region.ub, region.lb)]
        ):
            bounds = np.where(weights > 0, rising, np.where(weights < 0, falling, 0.0))
            extremes[:, column] = (weights * bounds).sum(axis=1)
        return extremes * sizes[:, None]

    A, b, _ = region.half_spaces()
    length = row_lengths(A)
    simplex = _Simplex(A / length[:, None], b / length, float(np.median(se / sizes)))
    order = _by_similarity(objectives)
    with progress(extremes.size, "Applying the constraints to the limits", "limit") as bar:
        for column, side in enumerate((1, -1)):
            for i in order:
                extremes[i, column] = side * simplex.minimum(side * objectives[i])
                bar.update()
    return extremes * sizes[:, None]


def _by_similarity(objectives: Array) -> list[int]:
    """Order unit rows so that each is the nearest of those left to the one before it."""
    order = [0]
    penalty = np.zeros(len(objectives))
    for _ in range(len(objectives) - 1):
        penalty[order[-1]] = inf
        order.append(int((objectives @ objectives[order[-1]] - penalty).argmax()))
    return order


class _Simplex:
    """The primal simplex method with steepest edges, over unit rows ``A @ x >= b`` with b <= 0.

    Each programme starts from the vertex at which the last one stopped, so a similar objective
    needs a pivot or two. A place in the basis holds a row of A, or else a coordinate, which may be
    left in either direction.
    """

    def __init__(self, A: Array, b: Array, se: float) -> None:
        self._A = np.asfortranarray(A)
        self._b = b
        self._room = se * _PERTURBATION * np.random.default_rng(0).uniform(1, 2, len(b))
        self._restart()

    def minimum(self, objective: Array) -> float:
        """Return the least value of a unit objective; -inf if there is none, or none is proved."""
        found = self._descend(objective)
        if found is None:
            self._restart()
            found = self._descend(objective)
        return -inf if found is None else found

    def _restart(self) -> None:
        dimension = self._A.shape[1]
        self._members = np.full(dimension, -1)
        self._basis = np.eye(dimension)
        # Column k is the edge along which row k of the basis rises by one and the others stay.
        self._edges = np.eye(dimension)
        self._lengths = np.ones(dimension)
        self._slack = self._room - self._b

    def _descend(self, objective: Array) -> float | None:
        for _ in range(len(self._b) + _PIVOTS_PER_DIMENSION * len(objective)):
            weights = objective @ self._edges
            held = self._members >= 0
            descent = np.where(held, -weights, np.abs(weights)) / self._lengths
            place = int(descent.argmax())
            if descent[place] <= _LEAST_RATE:
                # The weights are the dual solution, which gives the value at the true bounds.
                if np.abs(weights @ self._basis - objective).max() > ANGLE:
                    return None
                return float(weights[held] @ self._b[self._members[held]])
            direction = self._edges[:, place] * (np.sign(weights[place]) / self._lengths[place])
            falling = self._A @ direction
            held[place] = False
            falling[self._members[held]] = 0.0
            closing = np.where(falling > _LEAST_RATE, falling, 0.0) / self._slack
            row = int(closing.argmax())
            if not closing[row]:
                return -inf
            self._slack -= falling / closing[row]
            np.maximum(self._slack, _PERTURBATION * self._room, out=self._slack)
            self._pivot(place, row)
        return None

    def _pivot(self, place: int, row: int) -> None:
        self._members[place] = row
        self._basis[place] = self._A[row]
        weights = self._A[row] @ self._edges
        edge = self._edges[:, place] / weights[place]
        self._edges -= edge[:, None] * weights
        self._edges[:, place] = edge
        self._lengths = row_lengths(self._edges.T)
