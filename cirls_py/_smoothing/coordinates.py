"""Coordinates in which penalties of any weight can be added to the information accurately."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._utils.linalg import cholesky
from .._utils.typing import Array
from .penalty import weighted_root

# Singular values of a penalty's root below this share of the largest are rounding.
_PENALTY_RANK_TOLERANCE = 1e-10
# On a unit diagonal, a direction with less information than this is not identified.
NO_INFORMATION = 1e-11
# A weight stays between 1 / _RANGE of the least that shrinks any direction by half, and _RANGE
# times the greatest. Beyond those the fit no longer changes.
_RANGE = 1e8
# A penalty whose root has no greater condition number needs no coordinates of its own.
_WELL_CONDITIONED = 1e3


class Submatrix(NamedTuple):
    """A square matrix that is zero outside the rows and columns `inside`."""

    inside: Array
    matrix: Array

    def times(self, vector: Array) -> Array:
        product = np.zeros(len(vector))
        product[self.inside] = self.matrix @ vector[self.inside]
        return product


class _Rotation(NamedTuple):
    columns: Array
    matrix: Array


class PenaltyCoordinates:
    """Coordinates of unit information, rotated so that each ill-conditioned penalty is diagonal.

    There a Cholesky factor of H + S is accurate however large a weight is, because the directions
    that a penalty leaves free get exact zeros from it. Penalties that share columns rotate
    together. Compare Wood (2011), appendix B.

    Attributes
    ----------
    penalties : list of Submatrix
        Each penalty at a weight of 1.
    groups : list of ndarray
        The positions of the penalties that share columns.
    balanced : ndarray
        The weights that match the information in trace.
    least, greatest : ndarray
        The range of each log-weight.
    unpenalised : int
        The number of identified directions that no penalty touches.
    """

    def __init__(self, roots: Sequence[Array], information: Array) -> None:
        lengths = np.sqrt(information.diagonal())
        self.lengths = np.where(lengths > 0, lengths, lengths.mean() or 1.0)
        touched = np.array([root.any(axis=0) for root in roots])
        scaled = [root / self.lengths for root in roots]
        self.balanced = touched.sum(axis=1) / [np.square(root).sum() for root in scaled]
        self.least = np.empty(len(roots))
        self.greatest = np.empty(len(roots))
        self._rotations: list[_Rotation] = []

        count, labels = connected_components(touched @ touched.T)
        self.groups = [np.flatnonzero(labels == label) for label in range(count)]
        by_position: dict[int, Submatrix] = {}
        for members in self.groups:
            columns = np.flatnonzero(touched[members].any(axis=0))
            parts = [scaled[j][:, columns] for j in members]
            by_position.update(zip(members.tolist(), self._add_group(members, columns, parts)))
        self.penalties = [by_position[j] for j in range(len(roots))]

        width = len(information)
        penalised = np.concatenate([part.inside for part in self.penalties])
        free = self.to_params(np.eye(width)[:, np.setdiff1d(range(width), penalised)])
        sizes = np.linalg.eigvalsh(free.T @ information @ free)
        self.unpenalised = int(np.count_nonzero(sizes > NO_INFORMATION))

    def _add_group(self, members: Array, columns: Array, parts: list[Array]) -> list[Submatrix]:
        """Set the range and any rotation of penalties that share columns; return their matrices."""
        weights = self.balanced[members]
        matrices = [part.T @ part for part in parts]
        whole = np.tensordot(weights, matrices, axes=1)
        condition = cholesky(whole)[1]
        if condition < _WELL_CONDITIONED:
            largest_eigenvalue = len(columns)
            least_eigenvalue = whole.diagonal().min() / condition**2
        else:
            stack = weighted_root(parts, weights.tolist())
            assert stack is not None
            _, sizes, axes = np.linalg.svd(stack, full_matrices=len(stack) < len(columns))
            self._rotations.append(_Rotation(columns, axes.T))
            rank = np.count_nonzero(sizes > _PENALTY_RANK_TOLERANCE * sizes[0])
            columns = columns[:rank]
            largest_eigenvalue = sizes[0] ** 2
            least_eigenvalue = sizes[rank - 1] ** 2
            rotated = [part @ axes[:rank].T for part in parts]
            matrices = [part.T @ part for part in rotated]
        self.least[members] = np.log(weights / largest_eigenvalue / _RANGE)
        self.greatest[members] = np.log(weights / least_eigenvalue * _RANGE)
        return [Submatrix(columns, matrix) for matrix in matrices]

    def of_gradient(self, gradient: Array) -> Array:
        """Return a gradient by the coefficients, or a matrix of them, in these coordinates."""
        values = (gradient.T / self.lengths).T
        for columns, rotation in self._rotations:
            values[columns] = rotation.T @ values[columns]
        return values

    def of_params(self, params: Array) -> Array:
        return self.of_gradient(params * self.lengths**2)

    def to_params(self, coordinates: Array) -> Array:
        values = coordinates.copy()
        for columns, rotation in self._rotations:
            values[columns] = rotation @ values[columns]
        return (values.T / self.lengths).T
