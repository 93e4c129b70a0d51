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
# The cost of a face that is fetched by its number, and not as one of a range.
_SCATTERED_COST = 1.5
# An axis may be bent parallel to the faces that it nears at under this share of its fastest rate.
_BENDS = (1.0, 0.01, 0.0)
# The target is not normal, so axes that are more nearly conjugate than this mix no faster.
_FULL_PACE = 0.2


@dataclass(frozen=True)
class Axes:
    """Columns one standard deviation long, of which k crosses only the faces ``order[faces[k]]``.

    `cost` is the work of moving one chain once along each.
    """

    centre: Array
    directions: Array
    order: Array
    faces: list[slice | Array]
    cost: float


def choose_axes(A: Array, b: Array) -> Axes:
    """Return the axes for ``A @ z >= b`` that promise the least work for an independent draw."""
    centre, shape = _inner_ellipsoid(A, b)
    slack = A @ centre - b
    r = len(centre)
    # Triangular in the nearest faces: axis k runs parallel to the first k of them.
    rotation, rates, _ = qr((A @ shape).T / slack, mode="economic", pivoting=True)
    shape = shape @ rotation
    rates = rates[:, :r]
    candidates = []
    for share in _BENDS:
        dropped = np.where(np.abs(rates) < share * np.abs(np.diag(rates))[:, None], rates, 0.0)
        bent = np.eye(r) - solve_triangular(rates, dropped.T, trans="T")
        bent /= np.linalg.norm(bent, axis=0)
        # A sweep over a normal density forgets at about the least eigenvalue of its unit precision.
        pace = min(eigvalsh(bent.T @ bent, subset_by_index=(0, 0))[0], _FULL_PACE)
        directions = shape @ bent
        crosses = np.abs(A @ directions) > 1e-12 * slack[:, None]  # by more than rounding
        by_last_axis = np.argsort(np.where(crosses, np.arange(r), 0).max(axis=1), kind="stable")
        for order in (by_last_axis, np.arange(len(A))):
            axes = Axes(centre, directions, order, *_listed(crosses[order]))
            candidates.append((pace / axes.cost, axes))
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _listed(crosses: Array) -> tuple[list[slice | Array], float]:
    """List the faces marked in each column, as a range if that is cheaper; return the cost too."""
    first = crosses.argmax(axis=0)
    stop = len(crosses) - crosses[::-1].argmax(axis=0)
    scattered = _SCATTERED_COST * crosses.sum(axis=0)
    faces = [
        np.flatnonzero(column) if 0 < cost < end - start else slice(start, end)
        for column, cost, start, end in zip(crosses.T, scattered, first, stop)
    ]
    return faces, float((np.minimum(scattered, stop - first) + _MOVE_COST).sum())


def _inner_ellipsoid(A: Array, b: Array) -> tuple[Array, Array]:
    """Return an interior point and a factor of a covariance that together resemble the target.

    They approach the normal density nearest the standard one whose one-standard-deviation ellipsoid
    fits in ``A @ z >= b``. That is the minimum of ``|z|^2 / 2 - weight @ log(slack)`` and the
    inverse Hessian there, with weights that fade on rows the ellipsoid does not touch, so repeated
    and redundant rows do not count. Primal-dual Newton steps reach it from outside the region.
    """
    m, r = A.shape
    z = np.zeros(r)
    weight = np.ones(m)
    slack = np.maximum(-b, 0) + max(1.0, b.max())
    multiplier = np.full(m, max(1.0, b.max()))
    for _ in range(200):
        root = np.sqrt(multiplier / slack)
        R = qr(np.concatenate([A * root[:, None], np.eye(r)]), mode="r")[0][:r]
        whitened = solve_triangular(R, A.T, trans="T")
        gap = A @ z - b - slack
        target = weight * max(1.0, 0.1 * (slack @ multiplier) / weight.sum())
        if (np.abs(gap) < 0.01 * slack).all() and (
            np.abs(slack * multiplier / weight - 1) < 0.5
        ).all():
            reach = np.einsum("ij,ij->j", whitened, whitened) / slack**2
            revised = np.clip(weight * reach, 0.1 / m, 1.0)
            if np.abs(revised - weight).sum() < 0.05 * weight.sum() and reach.max() < 2:
                break
            target = weight = revised
        residual = A.T @ (target / slack - multiplier * gap / slack) - z
        step = solve_triangular(R, solve_triangular(R, residual, trans="T"))
        slack_step = A @ step + gap
        multiplier_step = (target - multiplier * slack_step) / slack - multiplier
        length = 0.95 / max(
            0.95, (-slack_step / slack).max(), (-multiplier_step / multiplier).max()
        )
        z = z + length * step
        slack = slack + length * slack_step
        multiplier = multiplier + length * multiplier_step
    if not (A @ z > b).all():
        raise np.linalg.LinAlgError(
            "The constraints leave a region too thin to draw from in double precision. Write "
            "bounds that nearly coincide as an equality, or use method='profile'."
        )
    return z, solve_triangular(R, np.eye(r))
