"""Random models that mix the hard cases, checked by the optimality conditions."""

import warnings

import numpy as np
import pytest

from cirls_py import ConstrainedGLM

from .helpers import BACKENDS, random_polyhedron
from .models import FAMILIES, assert_fit_is_optimal, simulate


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
    value, slack = draws @ C.T, 1e-9 * np.abs(draws).max(axis=0) @ np.abs(C.T)
    assert ((value >= results.lb[rows] - slack) & (value <= results.ub[rows] + slack)).all()
    assert ((ends[:, 0] <= results.params) & (results.params <= ends[:, 1]))[known].all()
    assert ((results.pvalues >= 0) & (results.pvalues <= 1))[known].all()
