"""Where a chain starts, and the lines along which it moves.

An ellipsoid fitted inside the region stands in for the target. Its conjugate axes are nearly
uncorrelated, so a chain along them mixes in a few sweeps. A move costs as much as the faces that
its axis crosses, so the axes are then bent to run parallel to most faces, where that pays.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh, qr, solve_triangular

from ..._utils.typing import Array

# The cost of a move apart from its faces, in faces.
_MOVE_COST = 80
# An axis may be bent parallel to the faces that it nears at under this share of its fastest rate.
_BENDS = (1.0, 0.01, 0.0)
# The target is not normal, so axes that are more nearly conjugate than this mix no faster.
_FULL_PACE = 0.2


@dataclass(frozen=True)
class Axes:
    """Columns one standard deviation long; k crosses only the faces ``order[first[k]:stop[k]]``."""

    centre: Array
    directions: Array
    order: Array
    first: Array
    stop: Array

    @property
    def cost(self) -> float:
        """The work of moving one chain once along each axis."""
        return float((self.stop - self.first + _MOVE_COST).sum())


def choose_axes(A: Array, b: Array) -> Axes:
    """Return the axes for ``A @ z >= b`` that promise the least work for an independent draw."""
    centre, shape = _inner_ellipsoid(A, b)
    slack, r = A @ centre - b, len(centre)
    # Triangular in the nearest faces: axis k runs parallel to the first k of them.
    rotation, rates, _ = qr((A @ shape).T / slack, mode="economic", pivoting=True)
    shape, rates, candidates = shape @ rotation, rates[:, :r], []
    for share in _BENDS:
        dropped = rates * (np.abs(rates) < share * np.abs(np.diag(rates))[:, None])
        bent = np.eye(r) - solve_triangular(rates, dropped.T, trans="T")
        bent /= np.linalg.norm(bent, axis=0)
        # A sweep over a normal law forgets at about the least eigenvalue of its unit precision.
        pace = min(eigvalsh(bent.T @ bent, subset_by_index=(0, 0))[0], _FULL_PACE)
        directions = shape @ bent
        crosses = np.abs(A @ directions) > 1e-12 * slack[:, None]  # by more than rounding
        by_last_axis = np.argsort((crosses * np.arange(r)).max(axis=1), kind="stable")
        for order in (by_last_axis, np.arange(len(A))):
            first, stop = (
                crosses[order].argmax(axis=0),
                len(A) - crosses[order[::-1]].argmax(axis=0),
            )
            axes = Axes(centre, directions, order, first, stop)
            candidates.append((pace / axes.cost, axes))
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _inner_ellipsoid(A: Array, b: Array) -> tuple[Array, Array]:
    """Return an interior point and a factor of a covariance that together resemble the target.

    They approach the normal law nearest the standard one whose ellipsoid of one standard deviation
    fits in ``A @ z >= b``. That is the minimum of ``|z|^2 / 2 - weight @ log(slack)`` and the
    inverse Hessian there, with weights that fade on rows the ellipsoid does not touch, so repeated
    and redundant rows do not count. Primal-dual Newton steps reach it from outside the region.
    """
    m, r = A.shape
    z, weight = np.zeros(r), np.ones(m)
    slack = np.maximum(-b, 0) + max(1.0, b.max())
    force = np.full(m, max(1.0, b.max()))
    for _ in range(200):
        root = np.sqrt(force / slack)
        R = qr(np.concatenate([A * root[:, None], np.eye(r)]), mode="r")[0][:r]
        whitened = solve_triangular(R, A.T, trans="T")
        gap = A @ z - b - slack
        target = weight * max(1.0, 0.1 * (slack @ force) / weight.sum())
        if (np.abs(gap) < 0.01 * slack).all() and (np.abs(slack * force / weight - 1) < 0.5).all():
            reach = np.einsum("ij,ij->j", whitened, whitened) / slack**2
            revised = np.clip(weight * reach, 0.1 / m, 1.0)
            if np.abs(revised - weight).sum() < 0.05 * weight.sum() and reach.max() < 2:
                break
            target = weight = revised
        residual = A.T @ (target / slack - force * gap / slack) - z
        dz = solve_triangular(R, solve_triangular(R, residual, trans="T"))
        dslack = A @ dz + gap
        dforce = (target - force * dslack) / slack - force
        length = 0.95 / max(0.95, (-dslack / slack).max(), (-dforce / force).max())
        z, slack, force = z + length * dz, slack + length * dslack, force + length * dforce
    if not (A @ z > b).all():
        raise np.linalg.LinAlgError(
            "The constraints leave a region too thin to draw from in double precision. Write "
            "bounds that nearly coincide as an equality, or use method='profile'."
        )
    return z, solve_triangular(R, np.eye(r))
