"""Penalised fits: their optimum, degrees of freedom, uncertainty and choice of weight."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space

import cirls_py as cirls
from cirls_py import ConstrainedGLM

from ..helpers import BACKENDS, assert_optimal
from ..models import F, simulate, steps

ROOT = np.diff(np.eye(6)[1:], 2, axis=0)


@pytest.mark.parametrize("solver", BACKENDS)
@pytest.mark.parametrize("name", ["gaussian", "poisson", "probit", "gamma", "tweedie"])
def test_optimum_and_degrees_of_freedom(name, solver):
    family, y, X = simulate(name, np.random.default_rng(0), p=6)
    P = 30 * ROOT.T @ ROOT
    results = ConstrainedGLM(y, X, family, Cmat=steps(6), penalty=P).fit(qp_solver=solver)
    params, mean = results.params, results.mu
    score = ((y - mean) / family.variance(mean) / family.link.deriv(mean)) @ X
    assert_optimal(params, P @ params - score, results.Cmat, results.lb, results.ub, 1e-6)
    face = null_space(results.Cmat[results.active_cons])
    gram = face.T @ (X.T * family.weights(mean)) @ X @ face
    trace = np.trace(np.linalg.solve(gram + face.T @ P @ face, gram))
    assert_allclose([results.df_model + 1, results.df_resid], [trace, 200 - trace], 1e-7)
    assert_allclose(results.aic, 2 * trace - 2 * results.llf)
    assert_allclose(results.get_hat_matrix_diag(observed=False).sum(), trace)


def test_ridge_has_its_bayesian_covariance():
    _, y, X = simulate("gaussian", np.random.default_rng(1), p=6)
    P = np.diag([0, 50, 50, 50, 50, 50.0])
    results, inverse = ConstrainedGLM(y, X, penalty=P).fit(), np.linalg.inv(X.T @ X + P)
    scale = np.sum((y - X @ inverse @ X.T @ y) ** 2) / (200 - np.trace(inverse @ X.T @ X))
    for fit in (results, results.uncons()):
        assert_allclose(fit.params, inverse @ X.T @ y)
        assert_allclose(fit.cov_params(), scale * inverse, 1e-7)
    scores = X * results.resid_response[:, None]
    sandwich = inverse @ (scores.T @ scores + scale * P) @ inverse
    assert_allclose(results.model.fit(cov_type="HC0").cov_params(), sandwich, 1e-7)


def test_expected_degrees_of_freedom_average_those_of_refits():
    _, y, X = simulate("gaussian", np.random.default_rng(2), p=6)
    P = 30 * ROOT.T @ ROOT
    results = ConstrainedGLM(y, X, Cmat=steps(6), penalty=P).fit()
    # The response whose unconstrained penalised fit is a given draw.
    responses = results.coef_simu(400, constrained=False) @ (X.T @ X + P) @ np.linalg.pinv(X)
    refits = [ConstrainedGLM(r, X, Cmat=steps(6), penalty=P).fit().df_model + 1 for r in responses]
    assert results.edf(2000).edf == pytest.approx(np.mean(refits), abs=4 * np.std(refits) / 18)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.uniform(0, 1, 300), "z": rng.uniform(0, 1, 300)})
    return data.assign(y=rng.poisson(np.exp(1 + np.tanh(8 * data.x - 4) + np.sin(5 * data.z) / 2)))


@pytest.mark.parametrize("family", [F.Gaussian(), F.Poisson()])
def test_cross_validation_beats_every_weight_on_a_grid(data, family):
    def fit(*lams):
        return cirls.glm(
            "y ~ bs(x, df=12) + bs(z, df=8)",
            data,
            family=family,
            constraints=cirls.shape("x", "inc"),
            penalty=[cirls.roughness(name, lam) for name, lam in zip("xz", lams)],
        ).fit(nsim=100)

    def gcv(results):
        return 300 * results.deviance / results.df_resid**2

    chosen, grid = fit(None, None), 10.0 ** np.arange(-4.2, 2, 1.5)
    assert gcv(chosen) <= min(gcv(fit(first, second)) for first in grid for second in grid)
    assert 4 < chosen.df_model < 14
    assert str(chosen.summary()).count("chosen by generalised") == 2
    assert "lam = 0.5." in str(fit(0.5, None).summary())


@pytest.mark.parametrize("family", [F.Poisson(), F.Binomial()])
def test_cross_validation_does_not_chase_rare_events(family):
    x, rng, spent = np.linspace(0, 1, 1500), np.random.default_rng(0), []
    for _ in range(5):
        data = {"x": x, "y": rng.binomial(1, family.fitted(x - 3.7))}
        model = cirls.glm("y ~ bs(x, df=15)", data, family=family, penalty=cirls.roughness("x"))
        spent.append(model.fit().df_model)
    assert np.median(spent) < 3  # the truth is a line


def test_a_vast_weight_leaves_a_straight_line(data):
    smooth = cirls.glm("y ~ bs(x, df=12)", data, penalty=cirls.roughness("x", 1e12)).fit()
    line = cirls.glm("y ~ x", data).fit()
    assert_allclose(smooth.fittedvalues, line.fittedvalues, 1e-6)
    assert_allclose(smooth.get_prediction().se_mean, line.get_prediction().se_mean, 1e-5)
