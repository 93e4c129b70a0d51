"""Whitened polyhedra for the tests of the numerical inference, and exact laws on some of them."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import BSpline

from cirls_py._polyhedron import Polyhedron


def whiten(C, centre, lb=0.0, ub=np.inf, root=None):
    """Return the region in z, and L, where the constrained part of beta is ``centre + L @ z``."""
    C = np.asarray(C, dtype=float)
    root = np.eye(C.shape[1]) if root is None else root
    _, singular, right = np.linalg.svd(C @ root, full_matrices=False)
    L = root @ right[singular > 1e-11 * singular[0]].T
    length, value = np.linalg.norm(C @ L, axis=1), C @ centre
    return Polyhedron(C @ L / length[:, None], (lb - value) / length, (ub - value) / length), L


def differences(levels, order=1):
    return np.diff(np.eye(levels), order, axis=0)


def increasing(centre):
    return whiten(differences(len(centre)), np.asarray(centre, dtype=float))


def increasing_and_bounded(centre, low, high):
    n = len(centre)
    lb, ub = np.repeat([[0.0, low], [np.inf, high]], [n - 1, n], axis=1)
    return whiten(np.vstack([differences(n), np.eye(n)]), centre, lb, ub)


def increasing_on_a_table(centre):
    """Order a square table along its rows and its columns, which makes every cycle dependent."""
    unit, step = np.eye(len(centre)), differences(len(centre))
    return whiten(np.vstack([np.kron(step, unit), np.kron(unit, step)]), np.ravel(centre))


def simplex(centre, se):
    n = len(centre)
    return whiten(np.eye(n), centre, root=se * (np.eye(n) - 1 / n))


def s_shape(centre):
    n = len(centre)
    bend = differences(n, 2) * np.where(np.arange(n - 2) < n / 2 - 1, 1, -1)[:, None]
    return whiten(np.vstack([differences(n), bend]), centre)


def convex_on_grid(centre, rows):
    """Constrain a quartic spline's second derivative, so that few of the rows are redundant."""
    n = len(centre)
    knots = np.r_[np.zeros(4), np.linspace(0, 1, n - 3), np.ones(4)]
    return whiten(BSpline(knots, np.eye(n), 4)(np.linspace(0, 1, rows), 2), centre)


def ordered_moments(centre, grid):
    """Return each level's mean and variance given their order, by forward-backward quadrature."""
    density = np.exp(-((grid - np.asarray(centre)[:, None]) ** 2) / 2)

    def chance_of_order(densities):
        rows = [np.ones(len(grid))]
        for level in densities[:-1]:
            total = cumulative_trapezoid(rows[-1] * level, initial=0)
            rows.append(total / total[-1])
        return np.array(rows)

    marginal = density * chance_of_order(density) * chance_of_order(density[::-1, ::-1])[::-1, ::-1]
    marginal[:, [0, -1]] /= 2
    marginal /= marginal.sum(axis=1, keepdims=True)
    mean = marginal @ grid
    return mean, (marginal * (grid - mean[:, None]) ** 2).sum(axis=1)
