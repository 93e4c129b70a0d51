"""Random models that mix the hard cases, checked by the optimality conditions."""

import warnings

import numpy as np
import pytest
from scipy.optimize import linprog

from cirls_py import ConstrainedGLM

from ..helpers import BACKENDS, random_polyhedron
from ..models import FAMILIES, F, assert_fit_is_optimal, simulate, steps


def random_model(seed):
    """Return a model whose constraints admit valid means, and its arguments."""
    rng = np.random.default_rng(seed)
    name, width = rng.choice(list(FAMILIES)), rng.integers(2, 8)
    family, y, X = simulate(name, rng, rng.integers(40, 150), width)
    base = np.eye(width)[0] * family.link(np.array([y.mean()]))
    spread = np.ptp(family.link(y.mean() * np.array([0.95, 1.05]))) / width
    if rng.random() < 0.25:
        X, base = np.column_stack([X, X @ rng.integers(-1, 2, width)]), np.append(base, 0)
    C, lb, ub = random_polyhedron(rng, X.shape[1], degenerate=rng.random() < 0.5)
    lb, ub = C @ base + spread * lb, C @ base + spread * ub
    if rng.random() < 0.5:
        columns, rows = 10 ** rng.uniform(-8, 8, X.shape[1]), 10 ** rng.uniform(-8, 8, len(C))
        X, C, lb, ub = X * columns, C * columns * rows[:, None], lb * rows, ub * rows
    weights = rng.integers(0, 4, len(y)) if rng.random() < 0.5 else np.ones(len(y))
    offset = spread * rng.normal(size=len(y)) * (rng.random() < 0.5)
    kind = rng.choice(["freq_weights", "var_weights"])
    model = ConstrainedGLM(y, X, family, offset, Cmat=C, lb=lb, ub=ub, **{kind: weights})
    used = weights > 0
    return model, (y[used], X[used], family, offset[used], weights[used])


def check(seed, solver):
    model, data = random_model(seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = model.fit(qp_solver=solver, nsim=100)
    messages = [str(warning.message) for warning in caught]
    assert all("rank-deficient" in text or "edge" in text for text in messages), messages
    assert results.converged
    if not any("edge" in text for text in messages):
        assert_fit_is_optimal(results, *data)
    return results


@pytest.mark.parametrize("seed", range(60))
def test_backends_agree_on_the_optimum(seed):
    first, *others = (check(seed, solver) for solver in BACKENDS)
    for results in others:
        assert results.deviance == pytest.approx(first.deviance, rel=1e-9)


@pytest.mark.parametrize("seed", range(60, 120))
def test_draws_are_feasible_and_profile_intervals_hold_the_estimate(seed):
    results = check(seed, "hinge")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data contradict")
        draws, ends = results.coef_simu(), results.conf_int(method="profile")
    known = ~np.isnan(draws[0])
    rows = ~results.Cmat[:, ~known].any(axis=1)
    C, draws = results.Cmat[rows][:, known], draws[:, known]
    # Rounding is relative to the change in a coefficient that moves the linear predictor by 1.
    size = (
        np.abs(draws).max(axis=0)
        + 1 / np.maximum(np.abs(results.model.exog).max(axis=0), 1e-9)[known]
    )
    value, slack = draws @ C.T, 1e-11 * size @ np.abs(C.T)
    assert ((value >= results.lb[rows] - slack) & (value <= results.ub[rows] + slack)).all()
    assert ((ends[:, 0] <= results.params) & (results.params <= ends[:, 1]))[known].all()
    assert ((results.pvalues >= 0) & (results.pvalues <= 1))[known].all()


def sparse_model(seed, names):
    """Return a small model with strong effects, where separation and edges are common."""
    rng = np.random.default_rng(seed)
    family, n, width = FAMILIES[rng.choice(names)](), rng.integers(8, 40), rng.integers(2, 7)
    X = np.eye(width)[np.arange(n) % width] if rng.random() < 0.4 else rng.normal(size=(n, width))
    X[:, 0] = 1
    eta = X @ rng.normal(0, 2, width)
    if isinstance(family, F.Binomial):
        y = eta + rng.logistic(size=n) > 0
    elif isinstance(family, F.Gamma | F.InverseGaussian):
        y = rng.gamma(1, np.exp(eta / 2))
    else:
        y = rng.poisson(np.exp(np.minimum(eta - 1, 5)))
    C = [np.eye(width)[1:], steps(width), rng.normal(size=(2, width)) * (X[0] != 1)][seed % 3]
    return ConstrainedGLM(y * 1.0, X, family, Cmat=C, ub=rng.choice([np.inf, np.inf, 1, 30]))


def is_separated(model):
    """Ask a linear programme for a feasible direction in which no row's likelihood falls."""
    y, X, C = model.endog, model.exog, model.Cmat
    sign = np.where(y == 0, -1.0, 1.0 * isinstance(model.family, F.Binomial))
    signed = X[sign != 0] * sign[sign != 0, None]
    upper = np.vstack([-signed, -C, C[np.isfinite(model.ub)], X[sign == 0], -X[sign == 0]])
    return linprog(-signed.sum(axis=0), upper, np.zeros(len(upper)), bounds=(-1, 1)).fun < -1e-7


@pytest.mark.parametrize("seed", range(150))
def test_separation_is_reported_exactly_when_it_is_there(seed):
    model = sparse_model(seed, ["logit", "probit", "cloglog", "poisson", "negative-binomial"])
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = model.fit()
    separated = is_separated(model)
    assert ["separation" in str(warning.message) for warning in caught] == [True] * int(separated)
    assert results.converged != separated
    if not separated:
        assert_no_feasible_move_helps(results, seed)


@pytest.mark.parametrize("seed", range(150))
def test_limited_domains(seed):
    names = ["poisson-identity", "poisson-sqrt", "log-binomial", "identity-binomial", "gamma"]
    model = sparse_model(seed, [*names, "inverse-gaussian", "tweedie-power"])
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = model.fit()
    messages = " ".join(str(warning.message) for warning in caught)
    assert results.converged or "separation" in messages
    if results.converged:
        assert_no_feasible_move_helps(results, seed)


def assert_no_feasible_move_helps(results, seed):
    """Try points on the way to feasible ones with valid means, which the optimum must beat."""
    model = results.model
    family = model.family
    X = model.exog
    rng = np.random.default_rng(seed)
    # The range of valid means is widened to hold the estimate, so every programme has an answer.
    high = 1.0 if isinstance(family, F.Binomial) else np.inf
    ends = np.sort(family.link(np.array([1e-9, min(high - 1e-9, 1e9)])))
    predictor = X @ results.params
    rows = np.vstack([model.Cmat, -model.Cmat, X, -X])
    limits = np.concatenate(
        [model.ub, -model.lb, np.maximum(ends[1], predictor), -np.minimum(ends[0], predictor)]
    )
    bounded = limits < 1e8
    box = np.column_stack([results.params - 1, results.params + 1])
    deviances = []
    for _ in range(4):
        corner = linprog(rng.normal(size=X.shape[1]), rows[bounded], limits[bounded], bounds=box)
        assert corner.success, corner.message
        for share in (1e-1, 1e-3):
            between = results.params + share * (corner.x - results.params)
            mean = family.fitted(np.clip(X @ between, *ends))
            deviances.append(family.deviance(model.endog, mean))
    assert (np.array(deviances) >= results.deviance - 1e-6).all()
