"""Intervals for new observations, and for levels that the fit never saw."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cirls_py as cirls

F = sm.families
LOG = F.links.Log()


@pytest.mark.parametrize("use_t", [False, True])
def test_a_linear_model_has_the_classical_intervals(use_t):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=8), "w": rng.uniform(1, 5, 8)})
    data["y"] = data.x + rng.normal(size=8)
    ours = cirls.glm("y ~ x", data, var_weights="w").fit(use_t=use_t)
    theirs = smf.wls("y ~ x", data, weights=data.w).fit()
    expected = theirs.get_prediction().conf_int(obs=True)
    assert_allclose(ours.get_prediction().conf_int(obs=True), expected, 1e-7)
    new = pd.DataFrame({"x": [0.0, 30.0]})
    expected = theirs.get_prediction(new, weights=2.0).conf_int(obs=True, alpha=0.01)
    ours.remove_data()
    prediction = pickle.loads(pickle.dumps(ours.get_prediction(new)))
    assert_allclose(prediction.conf_int(alpha=0.01, obs=True, weights=[2, 2]), expected, 1e-6)
    with pytest.warns(UserWarning, match="weight of 1"):
        prediction.conf_int(obs=True)
    with pytest.raises(ValueError, match="positive"):
        prediction.conf_int(obs=True, weights=[1, 0])


def compound(rng, mean, power, dispersion, size):
    counts = rng.poisson(mean ** (2 - power) / (2 - power) / dispersion, size)
    return rng.gamma(
        counts * (2 - power) / (power - 1), (power - 1) * dispersion * mean ** (power - 1)
    )


def known_mean(family, mean, scale=1.0):
    """Return the prediction of a fit whose one coefficient an equality fixes."""
    value = float(family.link(mean))
    model = cirls.ConstrainedGLM(np.full(3, mean), np.ones(3), family, Cmat=[1], lb=value, ub=value)
    return model.fit(scale=scale).get_prediction([[1.0]])


@pytest.mark.parametrize(
    ("family", "mean", "scale", "weight", "expected"),
    [
        (F.Poisson(), 0.3, 1, 1, stats.poisson(0.3).interval(0.95)),
        (F.Poisson(), 7e5, 1, 1, stats.poisson(7e5).interval(0.95)),
        (F.Poisson(), 2.0, 1, 8, np.divide(stats.poisson(16).interval(0.95), 8)),
        (F.Binomial(), 0.3, 1, 1, [0, 1]),
        (F.Binomial(), 0.99, 1, 1, [1, 1]),
        (F.Binomial(), 0.3, 1, 40, np.divide(stats.binom(40, 0.3).interval(0.95), 40)),
        (F.NegativeBinomial(alpha=0.25), 20.0, 1, 1, stats.nbinom(4, 1 / 6).interval(0.95)),
        (F.Gamma(LOG), 3.0, 0.5, 2, stats.gamma(4, scale=0.75).interval(0.95)),
        (F.Tweedie(var_power=2), 3.0, 0.25, 1, stats.gamma(4, scale=0.75).interval(0.95)),
        (F.InverseGaussian(LOG), 2.0, 0.1, 1, stats.invgauss(0.2, scale=10).interval(0.95)),
    ],
)
def test_a_known_mean_gives_the_familys_quantiles(family, mean, scale, weight, expected):
    found = known_mean(family, mean, scale).conf_int(obs=True, weights=weight)
    assert_allclose(found[0], expected, 1e-8)


@pytest.mark.parametrize("dispersion", [5.0, 0.3, 0.02])
def test_tweedie_against_draws(dispersion):
    draws = compound(np.random.default_rng(0), 2.0, 1.4, dispersion, 200_000)
    found = known_mean(F.Tweedie(var_power=1.4), 2.0, dispersion).conf_int(obs=True)
    assert_allclose(found[0], np.quantile(draws, [0.025, 0.975]), 0.015)


def test_an_uncertain_mean_widens_a_count_and_a_constraint_narrows_it():
    def limits(**stated):
        model = cirls.ConstrainedGLM([400.0], np.ones(1), F.Poisson(), **stated)
        return model.fit().get_prediction().conf_int(obs=True)[0]

    rng = np.random.default_rng(0)
    draws = rng.poisson(rng.gamma(400.5, size=200_000))
    assert_allclose(limits(), np.quantile(draws, [0.025, 0.975]), atol=1.5)
    capped = limits(Cmat=[1], lb=-np.inf, ub=np.log(400))
    assert capped[1] <= stats.poisson(400).ppf(0.975) < limits()[1]


def test_rows_without_a_value_or_events():
    data = {"g": ["a", "a", "b", "b"], "y": [3, 5, 0, 0], "t": [1, 1, 1, 1]}
    with pytest.warns(Warning, match="(?i)separat"):
        results = cirls.glm("y ~ g", data, family=F.Poisson(), exposure="t").fit()
    new = {"g": ["a", None, "a", "b"]}
    prediction = results.get_prediction(new, exposure=[1, 1, 0, 1])
    found = prediction.conf_int("likelihood", obs=True)
    assert_array_equal(found[1:3], [[np.nan, np.nan], [0, 0]])
    assert found[3, 0] == 0 and 1 <= found[3, 1] < found[0, 1]


def test_what_has_no_observations_is_refused():
    results = cirls.glm("y ~ 1", {"y": [1.0, 2.0, 4.0]}, family=F.Tweedie(var_power=2.5)).fit()
    with pytest.raises(NotImplementedError, match="No distribution is known"):
        results.get_prediction().conf_int(obs=True)
    for options in ({"which": "linear"}, {"which": "mean", "average": True}):
        with pytest.raises(NotImplementedError, match="each row's mean"):
            results.get_prediction(**options).conf_int(obs=True)


def groups(levels=40):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": np.repeat(np.arange(levels), 5), "x": rng.normal(size=5 * levels)})
    data["y"] = data.x + rng.normal(0, 2, levels)[data.g] + rng.normal(size=len(data))
    return data


def test_an_unseen_level_has_the_spread_of_a_random_effect():
    data = groups()
    results = cirls.glm("y ~ x + C(g)", data, penalty=cirls.ridge("g")).fit()
    mixed = smf.mixedlm("y ~ x", data, groups="g").fit()
    prediction = results.get_prediction({"x": [0.0, 0.0], "g": [-1, 3]})
    variance = mixed.cov_re.iloc[0, 0] * 39 / 37 + mixed.bse_fe["Intercept"] ** 2
    assert prediction.se[0] == pytest.approx(np.sqrt(variance), rel=0.03)
    assert prediction.se[1] < 0.5
    lower, upper = prediction.conf_int().T
    assert_allclose(upper - lower, 2 * 1.96 * prediction.se, 0.02)
    assert_allclose(prediction.t_test(upper)[1], 0.05, 1e-6)
    width = np.diff(prediction.conf_int(obs=True))[0, 0]
    assert width == pytest.approx(2 * 1.98 * np.sqrt(variance + mixed.scale), rel=0.03)
    average = results.get_prediction({"x": [-1.0, 1.0], "g": [-1, -1]}, which="mean", average=True)
    assert average.se[0] == pytest.approx(prediction.se[0])


def test_the_spread_of_an_unseen_slope_grows_with_its_variable():
    data = groups(12).assign(y=lambda data: data.y * data.x)
    results = cirls.glm("y ~ C(g):x", data, penalty=cirls.ridge("g", 0.01)).fit()
    se = results.get_prediction({"x": [0.0, 10.0, 20.0, 10.0], "g": -1}).se
    assert se[0] == pytest.approx(results.bse["Intercept"])
    assert se[2] == pytest.approx(2 * se[1], rel=1e-2) and se[3] == se[1]
    assert 1 < se[1] / (10 * results.params[1:].std()) < 1.5
