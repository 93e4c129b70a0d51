"""Fit seeded hard problems, and judge each answer with NumPy and SciPy alone.

Run as ``python -m tests.benchmarks.stress [count [first seed]]``.
"""

import sys
import warnings
from collections import Counter

import numpy as np
import statsmodels.api as sm
from scipy import special
from scipy.optimize import linprog, lsq_linear, nnls

import cirls_py as cirls

F, L = sm.families, sm.families.links
EPS = np.finfo(float).eps
BACKENDS = ["hinge"] * 6 + ["quadprog", "osqp", "mpdb", "dykstra"]
PAIRS = {
    "gaussian identity": (F.Gaussian, L.Identity),
    "gaussian log": (F.Gaussian, L.Log),
    "binomial logit": (F.Binomial, L.Logit),
    "binomial probit": (F.Binomial, L.Probit),
    "binomial cloglog": (F.Binomial, L.CLogLog),
    "binomial log": (F.Binomial, L.Log),
    "poisson log": (F.Poisson, L.Log),
    "poisson identity": (F.Poisson, L.Identity),
    "poisson sqrt": (F.Poisson, L.Sqrt),
    "gamma log": (F.Gamma, L.Log),
    "gamma inverse": (F.Gamma, L.InversePower),
    "inverse.gaussian log": (F.InverseGaussian, L.Log),
}
# The linear predictors that give a valid mean: the sign that they must have.
LIMITED = {"binomial log": -1, "poisson identity": 1, "poisson sqrt": 1, "gamma inverse": 1}
FAILURES = ("infeasible", "wrongly converged", "refused")


def design(rng):
    """Return plain, indicator, heavy-tailed and collinear columns, or a blur of a signal."""
    width = rng.integers(2, 14)
    count = width + rng.choice([2, 3, 5, 10, 30, 100])
    if rng.random() < 0.1:
        times = np.linspace(0, 3, count)[:, None]
        return np.exp(-times / np.logspace(-rng.uniform(0, 2), 1, width))
    X = rng.normal(size=(count, width))
    for j in range(1, width):
        kind = rng.choice(4, p=[0.5, 0.2, 0.15, 0.15])
        if kind == 1:
            X[:, j] = rng.random(count) < rng.uniform(0.1, 0.6)
        elif kind == 2:
            X[:, j] = rng.standard_t(1.5, count)
        elif kind == 3 and j > 1:
            X[:, j] = X[:, rng.integers(1, j)] + 10 ** -rng.uniform(0, 16) * X[:, j]
    X[:, 0] = 1
    return X


def constraints(rng, inside):
    """Return rows that `inside` satisfies, after changing it to suit the kind of constraint."""
    width, kind = len(inside), rng.choice(["signs", "box", "order", "simplex", "rows", "rows"])
    C, lb, ub = np.eye(width)[1:], np.zeros(width - 1), np.full(width - 1, np.inf)
    if kind == "signs":
        inside[1:] = np.abs(inside[1:])
    elif kind == "box":
        lb, ub = inside[1:] + np.abs(inside[1:]) * rng.exponential(2, (2, width - 1)) * [[-1], [1]]
    elif kind == "order" and width > 2:
        C, lb, ub = np.diff(C, axis=0), lb[1:], ub[1:]
        inside[1:] = np.abs(inside[1:]).min() * np.sort(rng.uniform(-1, 1, width - 1))
    elif kind == "simplex":
        inside[1:] = np.abs(inside[1:])
        C = np.vstack([C, C.sum(axis=0)])
        lb, ub = np.append(lb, inside[1:].sum()), np.append(ub, inside[1:].sum())
    else:
        C = rng.normal(size=(rng.integers(1, 2 * width + 1), width))
        C = np.round(C) if rng.random() < 0.5 else C * (rng.random(C.shape) < 0.6)
        C[:, 0] = 0
        if rng.random() < 0.5:
            C = C / np.abs(inside)
        for row in rng.integers(len(C), size=len(C) // 3):
            C[row] = rng.choice([-1, 0, 1, 2], 2) @ C[rng.integers(len(C), size=2)]
        room = rng.exponential(size=(2, len(C))) * (rng.random((2, len(C))) < 0.6)
        room *= np.abs(C) @ np.abs(inside)
        sides = rng.choice(4, len(C), p=[0.5, 0.25, 0.2, 0.05])
        room[:, sides == 3] = 0
        lb = np.where(sides == 1, -np.inf, C @ inside - room[0])
        ub = np.where(sides == 0, np.inf, C @ inside + room[1])
    return C, lb, ub


def problem(seed):
    """Return a pair's name, the response, the design, and feasible constraints."""
    rng = np.random.default_rng([10, seed])
    pair, X = list(PAIRS)[seed % len(PAIRS)], design(rng)
    X[:, 0] = 1
    truth = rng.normal(size=X.shape[1]) * rng.choice([0.3, 1, 3])
    eta = np.clip(X @ truth, -6, 6)
    if pair.startswith("binomial"):
        y = rng.random(len(X)) < special.expit(eta)
    elif pair.startswith("poisson"):
        y = rng.poisson(np.exp(eta / 2))
    elif pair == "gaussian identity":
        y = X @ truth + rng.normal(size=len(X))
    else:
        y = rng.gamma(5, np.exp(eta / 2) / 5)
    units = np.ones(X.shape[1])
    if rng.random() < 0.4:
        units[1:] = 10 ** rng.uniform(-5, 5, X.shape[1] - 1)
    # The intercept is free, so some feasible point has valid means.
    return pair, y * 1.0, X * units, *constraints(rng, rng.normal(size=X.shape[1]) / units)


def half_deviance(pair, y, eta):
    """Return each row's half deviance, up to a constant, written to be accurate in the tails."""
    family, link = pair.split()
    if family == "binomial":
        success, failure = {
            "logit": lambda: (special.log_expit(eta), special.log_expit(-eta)),
            "probit": lambda: (special.log_ndtr(eta), special.log_ndtr(-eta)),
            "cloglog": lambda: (
                np.where(eta < -30, eta, np.log(-np.expm1(-np.exp(eta)))),
                -np.exp(eta),
            ),
            "log": lambda: (np.minimum(eta, 0), np.log(-np.expm1(np.minimum(eta, 0)))),
        }[link]()
        return -np.where(y > 0, success, failure)
    if pair in LIMITED:
        eta = np.maximum(eta, 0)
    if pair == "poisson log":
        return np.exp(eta) - y * eta + special.xlogy(y, y) - y
    if pair == "gamma log":
        return y * np.exp(-eta) + eta - np.log(y) - 1
    mean = {"identity": eta, "log": np.exp(eta), "sqrt": eta**2, "inverse": 1 / eta}[link]
    return {
        "gaussian": lambda: (y - mean) ** 2 / 2,
        "poisson": lambda: special.kl_div(y, mean),
        "gamma": lambda: y / mean - 1 - np.log(y / mean),
        "inverse.gaussian": lambda: (y / mean - 1) ** 2 / (2 * y),
    }[family]()


def is_feasible(C, lb, ub, x, X, precision=1e-9):
    rounding = 100 * EPS * np.abs(X @ np.diag(x)).max() / np.abs(X).max()
    room = np.abs(C) @ (precision * np.abs(x) + rounding)
    return bool(((lb - room <= C @ x) & (C @ x <= ub + room)).all())


def cone_of_moves(pair, X, C, lb, ub, x):
    """Return rows A such that ``A @ move >= 0`` keeps the bounds that x lies on."""
    value, near = C @ x, 1e-9 * np.abs(C) @ np.abs(x)
    rows = [C[value <= lb + near], -C[value >= ub - near]]
    if pair in LIMITED:
        eta = LIMITED[pair] * X @ x
        rows.append(LIMITED[pair] * X[eta < 1e-7 + 1e3 * EPS * np.abs(X) @ np.abs(x)])
    return np.vstack(rows)


def candidates(pair, y, X, C, lb, ub, x):
    """Yield moves that may lower the deviance: steepest descent, and Newton's step on the face."""
    eta = X @ x
    h = 1e-4 * (np.maximum(np.abs(eta), 1e-3) if pair in LIMITED else np.ones(len(y)))
    if pair in LIMITED:
        eta = LIMITED[pair] * np.maximum(LIMITED[pair] * eta, 2 * h)
    low, middle, high = (half_deviance(pair, y, eta + k * h) for k in (-1, 0, 1))
    slope, bend = (high - low) / (2 * h), np.abs(high + low - 2 * middle) / h**2
    root = np.sqrt(np.maximum(bend, 1e-8 * (bend.max() or 1)))
    A, scale = cone_of_moves(pair, X, C, lb, ub, x), np.linalg.norm(X * root[:, None], axis=0)
    scale[scale == 0] = 1
    A, W, gradient = A / scale, X * root[:, None] / scale, slope @ X / scale
    A = A[A.any(axis=1)]
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    weights = nnls(A.T, gradient, maxiter=10_000)[0] if len(A) else np.zeros(0)
    descent = weights @ A - gradient
    yield descent / scale * (descent @ descent) / (np.sum((W @ descent) ** 2) or 1)
    _, sizes, directions = np.linalg.svd(np.vstack([A[weights > 0], 0 * x]))
    face = directions[np.count_nonzero(sizes > 1e-13) :].T
    yield face @ np.linalg.lstsq(W @ face, -slope / root, rcond=1e-12)[0] / scale
    # Independent rows are bounds in other coordinates, where SciPy solves the whole programme.
    if len(C) < len(x) and np.isin(C, (-1, 0, 1)).all():
        T = np.vstack([np.eye(len(x))[: len(x) - len(C)], C])
        if np.linalg.matrix_rank(T) == len(x) and (lb < ub).all():
            B, free = X * root[:, None] @ np.linalg.inv(T), np.full(len(x) - len(C), np.inf)
            size = np.linalg.norm(B, axis=0) + 1e-300
            box = np.r_[-free, lb - C @ x] * size, np.r_[free, ub - C @ x] * size
            if (box[0] < box[1]).all():
                found = lsq_linear(B / size, -slope / root, box, method="bvls", tol=1e-14).x
                yield np.linalg.solve(T, found / size)


def can_improve(pair, y, X, C, lb, ub, x):
    """Say whether a feasible point lowers the deviance by 1e-5 of it, and by more than rounding."""

    def deviance(params):
        eta, blur = X @ params, 8 * EPS * np.abs(X) @ np.abs(params)
        if pair in LIMITED and (LIMITED[pair] * eta < 0).any() and params is not x:
            return np.inf, np.inf
        values = np.array([half_deviance(pair, y, eta + k * blur) for k in (-1, 0, 1)])
        return values.min(axis=0).sum(), values.max(axis=0).sum()

    ours = deviance(x)[0] * (1 - 1e-5) - 1e-9
    return not np.isfinite(ours) or any(
        deviance(trial)[1] < ours and is_feasible(C, lb, ub, trial, X, 1e-13)
        for move in candidates(pair, y, X, C, lb, ub, x)
        for trial in (x + move * length for length in (1, 0.25, 0.03, 1e-3))
    )


def is_separated(pair, y, X, C, lb, ub):
    """Seek by linear programming a feasible direction that improves some rows and harms none."""
    if pair.startswith("binomial"):
        sides = np.where(y > 0, pair not in LIMITED, -1)
    elif pair == "poisson log":
        sides = -1 * (y == 0)
    else:
        return False
    scale = np.abs(X).max(axis=0) + 1e-300
    signed, rows = X / scale * np.where(sides, sides, 1)[:, None], C / scale
    A = np.vstack([signed, -signed[sides == 0], rows[lb > -np.inf], -rows[ub < np.inf]])
    A = A[A.any(axis=1)] / np.abs(A[A.any(axis=1)]).max(axis=1, keepdims=True)
    found = linprog(-signed[sides != 0].sum(axis=0), -A, np.zeros(len(A)), bounds=(-1, 1))
    if found.status or not found.fun < -1e-5:
        return False
    return bool((A @ found.x >= -1e-13 * np.abs(A) @ np.abs(found.x)).all())


def judge(pair, y, X, C, lb, ub, solver="hinge"):
    """Return one of FAILURES, or else how the fit ended."""
    family, link = PAIRS[pair]
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        try:
            model = cirls.ConstrainedGLM(y, X, family(link()), Cmat=C, lb=lb, ub=ub)
            results = model.fit(qp_solver=solver)
        except Exception:
            return "refused"
        x = results.params
        if not is_feasible(C, lb, ub, x, X):
            return "infeasible"
        if not results.converged:
            separated = any("separation" in str(warning.message) for warning in caught)
            return "separated" if separated else "not converged"
        extreme = (half_deviance(pair, y, X @ x) < 1e-6).any()
        if can_improve(pair, y, X, C, lb, ub, x) or (
            extreme and is_separated(pair, y, X, C, lb, ub)
        ):
            return "wrongly converged"
    return "converged"


def verdict(seed):
    return judge(*problem(seed), BACKENDS[seed // len(PAIRS) % len(BACKENDS)])


def main(count=100_000, first=0):
    tally = Counter()
    for seed in range(int(first), int(first) + int(count)):
        tally[outcome := verdict(seed)] += 1
        if outcome in (*FAILURES, "not converged"):
            print(seed, list(PAIRS)[seed % len(PAIRS)], outcome, sep=", ", flush=True)
    print(dict(tally))
    return sum(tally[failure] for failure in FAILURES)


if __name__ == "__main__":
    sys.exit(bool(main(*sys.argv[1:])))
