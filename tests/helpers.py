"""Independent checks shared by the tests."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import cirls_py as cirls

BACKENDS = ["hinge", "quadprog", "osqp", "mpdb", "dykstra"]
opens_stored_pickles = pytest.mark.skipif(
    np.__version__.startswith("1."), reason="NumPy 1 cannot open all that NumPy 2 has pickled"
)


def assert_optimal(x, gradient, C, lb, ub, tol=1e-7):
    """Check the Karush-Kuhn-Tucker conditions, finding the multipliers with SciPy."""
    C = np.atleast_2d(C)
    length = np.linalg.norm(C, axis=1)
    length[length == 0] = 1
    value, slack = C @ x / length, tol * (1 + np.abs(x).max())
    lb, ub = lb / length, ub / length
    assert (value >= lb - slack).all() and (value <= ub + slack).all(), "infeasible"
    unit = C / length[:, None]
    normals = np.vstack([unit[value <= lb + slack], -unit[value >= ub - slack]])
    residual = gradient
    if len(normals):
        fit = lsq_linear(normals.T, gradient, (0, np.inf), method="bvls", tol=1e-14)
        residual = gradient - normals.T @ fit.x
    assert np.linalg.norm(residual) <= tol * (1 + np.linalg.norm(gradient)), "not stationary"


def nonnegative_fit(A, b):
    """Solve non-negative least squares. SciPy's own nnls can be wrong on dependent columns."""
    return lsq_linear(A, b, (0, np.inf), method="bvls", tol=1e-14).x


def penalty_matrix(formula, data, penalty):
    """Return the matrix S of a penalty of given weight, from the covariance ``inv(X'X + S)``."""
    results = cirls.glm(formula, data, penalty=penalty).fit(scale=1.0)
    X = results.model.exog
    return np.linalg.inv(results.cov_params()) - X.T @ X


def random_polyhedron(rng, width, degenerate=False):
    """Return a feasible (C, lb, ub) that mixes one- and two-sided rows and equalities."""
    count = rng.integers(1, 3 * width + 1)
    C = rng.normal(size=(count, width))
    if rng.random() < 0.5:
        C = np.round(C)
    inside = rng.normal(size=width) * (rng.random() < 0.7)
    room = rng.exponential(size=(2, count))
    if degenerate:
        room *= rng.random((2, count)) < 0.4
        for row in rng.integers(count, size=count // 3):
            C[row] = rng.choice([-2, -1, 0, 1, 3]) * C[rng.integers(count)]
    kind = rng.choice(["lower", "upper", "both", "equal"], count, p=[0.45, 0.25, 0.25, 0.05])
    room[:, kind == "equal"] = 0
    lb = np.where(kind == "upper", -np.inf, C @ inside - room[0])
    ub = np.where(kind == "lower", np.inf, C @ inside + room[1])
    return C, lb, ub
