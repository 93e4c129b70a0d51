"""The estimated dispersion, against statsmodels' discrete model and SciPy."""

import json
import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import cirls_py as cirls

from ..models import F, L

COLUMNS = ["const", "a", "b"]


def table(alpha=0.6, level=1.0, n=500):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=COLUMNS).assign(const=1.0)
    data["time"], data["w"] = rng.uniform(0.5, 2, n), rng.integers(0, 3, n)
    mean = data.time * np.exp(data[COLUMNS] @ [level, 0.5, -0.4])
    return data.assign(y=rng.poisson(mean * rng.gamma(1 / alpha, alpha, n)))


def fit(data, family=None, **options):
    family = family or cirls.NegativeBinomial()
    return cirls.glm("y ~ a + b", data, family=family, exposure="time", **options).fit()


def loglike(data, params, alpha):
    mean = data.time * np.exp(data[COLUMNS] @ params)
    return stats.nbinom.logpmf(data.y, 1 / alpha, 1 / (1 + alpha * mean)).sum()


@pytest.mark.parametrize("alpha, level", [(0.6, 1), (8, 0), (0.02, 4), (3e-5, 11)])
def test_equals_statsmodels_discrete_model(alpha, level):
    data, family = table(alpha, level), cirls.NegativeBinomial()
    before = dict(vars(family))
    ours = fit(data, family, constraints="a >= -5")
    theirs = sm.NegativeBinomial(data.y, data[COLUMNS], exposure=data.time)
    theirs = theirs.fit([level, 0.5, -0.4, 1.02 * ours.family.alpha], "newton", disp=False)
    assert ours.converged and vars(family) == before
    assert_allclose([*ours.params, ours.family.alpha], theirs.params, 1e-5)
    assert_allclose([ours.llf, ours.aic, ours.bic], [theirs.llf, theirs.aic, theirs.bic], 1e-9)
    assert ours.bic == ours.bic_llf == ours.info_criteria("bic")
    assert ours.info_criteria("aic") == pytest.approx(ours.aic)
    assert_allclose(ours.bse, theirs.bse[:3], 0.1)
    assert f"alpha = {ours.family.alpha:.4g}" in str(ours.summary())


def test_under_a_binding_constraint_it_is_the_joint_maximum():
    data = table()
    results = fit(data, constraints="b >= 0")
    best = optimize.minimize(
        lambda x: -loglike(data, [*x[:2], 0], np.exp(x[2])), [0, 0, 0], method="Powell", tol=1e-12
    )
    assert_allclose([*results.params[:2], np.log(results.family.alpha)], best.x, atol=1e-5)
    assert results.aic == pytest.approx(2 * best.fun + 2 * 3)
    free, plain = results.uncons(), fit(data)
    assert_allclose(
        [free.family.alpha, free.llf, free.aic], [plain.family.alpha, plain.llf, plain.aic]
    )


def test_no_overdispersion_gives_the_poisson_fit_and_says_so():
    data = table().assign(y=np.random.default_rng(1).binomial(8, 0.5, 500), time=1.0)
    with pytest.warns(UserWarning, match="no overdispersion"):
        ours = fit(data)
    theirs = sm.GLM(data.y, data[COLUMNS], F.Poisson()).fit()
    assert ours.family.alpha == 0 and ours.converged
    for name in ("params", "bse", "llf", "deviance", "resid_deviance", "resid_anscombe_scaled"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-6, err_msg=name)
    assert_allclose(ours.get_distribution().var(), theirs.mu)
    assert "no overdispersion" in str(ours.summary())


def test_no_events_at_all_are_reported_as_separation():
    with pytest.warns(UserWarning) as caught:
        results = fit(table().assign(y=0))
    assert not results.converged and results.family.alpha == 0
    assert any("separation" in str(warning.message) for warning in caught)


def test_one_large_exact_cell_does_not_hide_the_overdispersion():
    data = table().assign(cell=np.arange(500) == 0)
    data.loc[0, "y"] = 10**6
    results = cirls.glm("y ~ a + b + cell", data, family=cirls.NegativeBinomial(), exposure="time")
    assert results.fit().family.alpha == pytest.approx(fit(data[1:]).family.alpha, rel=0.05)


def test_weights_other_links_and_later_fits():
    data = table()
    weighted, repeated = fit(data, freq_weights="w"), fit(data.loc[data.index.repeat(data.w)])
    assert_allclose(*([each.family.alpha, each.llf, each.bic] for each in (weighted, repeated)))
    model = cirls.glm("y ~ a + b", data, family=cirls.NegativeBinomial(L.Sqrt()))
    first = model.fit()
    alpha, fixed = first.family.alpha, F.NegativeBinomial(L.Sqrt(), first.family.alpha)
    assert_allclose(first.params, sm.GLM(data.y, data[COLUMNS], fixed).fit(tol=1e-13).params, 1e-6)
    assert model.fit_constrained("a = 0").family.alpha > alpha == first.model.family.alpha


def test_with_a_penalty_chosen_by_reml():
    data = table(n=1500)
    data["y"] = np.random.default_rng(2).negative_binomial(2, 2 / (2 + np.exp(np.sin(3 * data.a))))

    def smooth(family):
        penalty = cirls.roughness("a", "reml")
        return cirls.glm("y ~ bs(a, df=12)", data, family=family, penalty=penalty).fit()

    results = smooth(cirls.NegativeBinomial())
    fixed = smooth(F.NegativeBinomial(alpha=results.family.alpha))
    assert results.family.alpha == pytest.approx(0.5, abs=0.1)
    assert results.lam == pytest.approx(fixed.lam, rel=0.02)
    assert results.aic == pytest.approx(fixed.aic + 2, abs=0.02)


def test_on_dask_and_saved():
    data = table()
    frame, expected = dd.from_pandas(data, npartitions=2), fit(data, constraints="b >= 0")
    lazy = cirls.distributed.fit(
        frame.y, frame[COLUMNS], cirls.NegativeBinomial(), exposure=frame.time, constraints="b >= 0"
    )
    small = fit(data, constraints="b >= 0")
    small.remove_data()
    for results in (lazy, expected, small):
        loaded = pickle.loads(pickle.dumps(results))
        assert loaded.family.alpha == pytest.approx(expected.family.alpha)
        assert_allclose([loaded.llf, *loaded.bse], [expected.llf, *expected.bse], 1e-6)
        assert "alpha = " in str(loaded.summary())


def test_what_cannot_estimate_alpha_refuses():
    data = table()
    model = cirls.glm("y ~ a", data, family=cirls.NegativeBinomial())
    for call in (lambda: model.fit(method="newton"), model.fit_regularized):
        with pytest.raises(NotImplementedError, match="estimates alpha"):
            call()
    with pytest.raises(ValueError, match="no alpha until"):
        sm.GLM(data.y, data[COLUMNS], cirls.NegativeBinomial()).fit()


def paired(y, x):
    data = {"y": y, "x": x, "g": np.arange(len(y)) // 2}
    family = cirls.NegativeBinomial()
    return cirls.glm("y ~ x + C(g)", data, family=family, penalty=cirls.ridge("g")).fit()


@pytest.mark.parametrize("case", range(3))
def test_alpha_under_a_ridge_is_mgcvs(case):
    path = Path(__file__).parents[1] / "reference" / "negative-binomial.json"
    expected = json.loads(path.read_text())["cases"][case]
    results = paired(expected["y"], expected["x"])
    # mgcv's criterion has the observed information, and ours the expected.
    assert results.family.alpha == pytest.approx(expected["alpha"], rel=0.03)
    assert results.lam["g"] == pytest.approx(expected["lam"], rel=0.07)
    assert results.params["x"] == pytest.approx(expected["slope"], abs=0.05 * expected["se"])
    assert "by restricted maximum likelihood" in str(results.summary())


def test_alpha_under_a_lasso_allows_for_the_coefficients_that_are_kept():
    data = table(n=60).assign(noise=np.random.default_rng(0).normal(size=60))
    columns = [*COLUMNS, "noise"]
    family = cirls.NegativeBinomial()
    results = cirls.ConstrainedGLM(data.y, data[columns], family, penalty=cirls.lasso(lam=6)).fit()
    kept = data[columns].to_numpy()[:, results.params != 0]
    assert 1 < kept.shape[1] < len(columns)
    mean = results.fittedvalues.to_numpy()

    def criterion(alpha):
        log_det = np.linalg.slogdet(kept.T * (mean / (1 + alpha * mean)) @ kept)[1]
        return log_det / 2 - stats.nbinom.logpmf(data.y, 1 / alpha, 1 / (1 + alpha * mean)).sum()

    best = optimize.minimize_scalar(criterion, bounds=(0.01, 5), options={"xatol": 1e-9})
    assert results.family.alpha == pytest.approx(best.x, rel=1e-4)
    assert "by restricted maximum likelihood" in str(results.summary())


def test_alpha_under_a_given_penalty_maximises_the_laplace_criterion():
    data = table(n=60)
    design = data[COLUMNS].to_numpy()
    penalty = np.diag([0.0, 3.0, 3.0])
    results = fit(data, penalty=penalty)
    mean = results.fittedvalues.to_numpy()

    def criterion(alpha):
        information = design.T * (mean / (1 + alpha * mean)) @ design
        log_det = np.linalg.slogdet(information + penalty)[1]
        return log_det / 2 - loglike(data, results.params.to_numpy(), alpha)

    best = optimize.minimize_scalar(criterion, bounds=(0.01, 5), options={"xatol": 1e-8})
    assert results.family.alpha == pytest.approx(best.x, rel=1e-5)


def test_a_rate_weighted_by_its_exposure_warns():
    data = table().assign(rate=lambda data: data.y / data.time)
    model = cirls.glm("rate ~ a + b", data, family=cirls.NegativeBinomial(), var_weights="time")
    with pytest.warns(UserWarning, match="Fit the counts, with exposure="):
        results = model.fit()
    assert "not a count" in str(results.summary())
