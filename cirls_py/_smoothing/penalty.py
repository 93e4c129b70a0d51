"""Weighted penalties, and coordinates in which any weights can be added to the information."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._fit.likelihood import Expansion
from .._utils.linalg import cholesky
from .._utils.typing import Array

# Singular values of a penalty's root below this share of the largest are rounding.
_NULL = 1e-10
# On a unit diagonal, a direction with less information than this is not identified.
UNIDENTIFIED = 1e-11
# A weight stays between 1 / _RANGE of the least that shrinks any direction by half, and _RANGE
# times the greatest. Beyond those the fit no longer changes.
_RANGE = 1e8
# A penalty whose root has no greater condition number needs no coordinates of its own.
_WELL_CONDITIONED = 1e3


def weighted_root(roots: Sequence[Array], lams: Sequence[float]) -> Array | None:
    """Return the root of the whole penalty, or None if it is zero."""
    parts = [lam**0.5 * root for root, lam in zip(roots, lams) if lam and root.size]
    return np.concatenate(parts) if parts else None


class Submatrix(NamedTuple):
    """A square matrix that is zero outside the rows and columns `inside`."""

    inside: Array
    matrix: Array

    def times(self, vector: Array) -> Array:
        product = np.zeros(len(vector))
        product[self.inside] = self.matrix @ vector[self.inside]
        return product


class PenaltyCoordinates:
    """Coordinates of unit information, turned so that each ill-conditioned penalty is diagonal.

    There a Cholesky factor of H + S is accurate however large a weight is, because the directions
    that a penalty leaves free get exact zeros from it. Penalties that share columns turn together.

    Attributes
    ----------
    penalties : list of Submatrix
        Each penalty at a weight of 1.
    groups : list of ndarray
        The positions of the penalties that share columns.
    balanced, limits : ndarray
        The weights that match the information in trace; the least and greatest log-weights.
    unpenalised : int
        The number of identified directions that no penalty touches.
    """

    def __init__(self, roots: Sequence[Array], start: Expansion) -> None:
        assert start.curvature is not None
        width, lengths = len(start.score), np.sqrt(start.curvature.diagonal())
        self.lengths = np.where(lengths > 0, lengths, lengths.mean() or 1.0)
        touched = np.array([root.any(axis=0) for root in roots])
        scaled = [root / self.lengths for root in roots]
        self.balanced = touched.sum(axis=1) / [np.square(root).sum() for root in scaled]
        self.limits = np.empty((2, len(roots)))
        self.penalties: list[Any] = [None] * len(roots)
        self._rotations: list[tuple[Array, Array]] = []
        count, labels = connected_components(touched @ touched.T)
        self.groups = [np.flatnonzero(labels == label) for label in range(count)]
        for members in self.groups:
            self._add(members, np.flatnonzero(touched[members].any(axis=0)), scaled)
        rest = np.setdiff1d(range(width), np.concatenate([part.inside for part in self.penalties]))
        spans = self.to_params(np.eye(width)[:, rest])
        sizes = np.linalg.eigvalsh(spans.T @ start.curvature @ spans)
        self.unpenalised = int(np.count_nonzero(sizes > UNIDENTIFIED))

    def _add(self, members: Array, columns: Array, roots: Sequence[Array]) -> None:
        parts, weights = [roots[j][:, columns] for j in members], self.balanced[members]
        matrices = [part.T @ part for part in parts]
        whole: Any = sum(weight * matrix for weight, matrix in zip(weights, matrices))
        if (condition := cholesky(whole)[1]) < _WELL_CONDITIONED:
            largest, least = len(columns), whole.diagonal().min() / condition**2
        else:
            stack: Any = weighted_root(parts, weights.tolist())
            _, sizes, turn = np.linalg.svd(stack, full_matrices=len(stack) < len(columns))
            self._rotations.append((columns, turn.T))
            sizes = sizes[sizes > _NULL * sizes[0]]
            columns, (largest, least) = columns[: len(sizes)], sizes[[0, -1]] ** 2
            parts = [part @ turn[: len(sizes)].T for part in parts]
            matrices = [part.T @ part for part in parts]
        for j, weight, matrix in zip(members, weights, matrices):
            self.penalties[j] = Submatrix(columns, matrix)
            self.limits[:, j] = np.log([weight / largest / _RANGE, weight / least * _RANGE])

    def of_gradient(self, gradient: Array) -> Array:
        """Return a gradient by the coefficients, or a matrix of them, in these coordinates."""
        values = (gradient.T / self.lengths).T
        for columns, turn in self._rotations:
            values[columns] = turn.T @ values[columns]
        return values

    def of_params(self, params: Array) -> Array:
        return self.of_gradient(params * self.lengths**2)

    def to_params(self, coordinates: Array) -> Array:
        values = coordinates.copy()
        for columns, turn in self._rotations:
            values[columns] = turn @ values[columns]
        return (values.T / self.lengths).T
