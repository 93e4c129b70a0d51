"""`marginal_effect`, against differences of predictions and statsmodels' marginal effects."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import cirls_py as cirls

F = sm.families


def table(count=300, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(1, 4, count), "z": rng.normal(size=count)})
    data["g"] = rng.choice(list("abc"), count)
    data["k"] = rng.integers(0, 4, count)
    data["t"] = rng.uniform(0.5, 2, count)
    data["w"] = rng.integers(0, 3, count)
    data["y"] = rng.poisson(data.t * np.exp(np.log(data.x) + 0.3 * data.z + 0.4 * (data.g == "b")))
    data["b"] = rng.binomial(1, 1 / (1 + np.exp(2 - data.x + data.z)))
    return data


DATA = table()


def by_predictions(results, high, low, weights):
    """Return the average difference of two tables' means, and its error by the delta method."""
    formula = results.model.data.fitted_formula
    with warnings.catch_warnings(action="ignore"):  # a step passes the outermost knot
        designs = [formula.apply(data).design.toarray() for data in (high, low)]
    used = ~np.isnan(designs[0]).any(axis=1)

    def difference(params):
        means = [np.exp(design[used] @ params) * DATA.t[used] for design in designs]
        return np.average(means[0] - means[1], weights=weights[used])

    params = results.params.to_numpy()
    gradient = approx_fprime(params, difference, 1e-5, centered=True)
    return difference(params), np.sqrt(gradient @ results.cov_params().to_numpy() @ gradient)


@pytest.mark.parametrize(
    "terms",
    [
        "x + z",
        "x + I(x**2) * z",
        "bs(x, df=5) * g",
        "ns(np.log(x), df=3) + x:z",
        "np.sin(x) * g + x",
        "cr(x, df=4) - 1",
        "crossbasis(x, lag=3, argvar={'fun': 'ns', 'df': 2}) + z",
    ],
)
def test_a_slope_through_all_the_terms(terms):
    model = cirls.glm(f"y ~ {terms}", DATA, family=F.Poisson(), exposure="t", freq_weights="w")
    results = model.fit()
    step = 1e-5
    shifted = DATA.assign(x=DATA.x + step / 2), DATA.assign(x=DATA.x - step / 2)
    effect, se = np.divide(by_predictions(results, *shifted, DATA.w), step)
    found = results.marginal_effect("x", alpha=0.1)
    assert list(found.index) == ["x"] and list(found) == ["effect", "se", "lower", "upper"]
    assert_allclose(
        found.iloc[0], [effect, se, effect - 1.644854 * se, effect + 1.644854 * se], 1e-4
    )


@pytest.mark.parametrize("terms", ["g + x", "C(g, Sum) * bs(x, df=4) + g:z", "0 + g * C(k)"])
def test_each_level_against_the_reference(terms):
    model = cirls.glm(f"y ~ {terms}", DATA, family=F.Poisson(), exposure="t", var_weights="w")
    results = model.fit()
    found = results.marginal_effect("g")
    assert list(found.index) == ["a", "b", "c"] and not found.loc["a"].any()
    for level in "bc":
        expected = by_predictions(results, DATA.assign(g=level), DATA.assign(g="a"), DATA.w)
        assert_allclose(found.loc[level, ["effect", "se"]], expected, 1e-6)


def test_a_plain_model_equals_statsmodels():
    theirs = smf.probit("b ~ x + z", DATA).fit(disp=0)
    family = F.Binomial(F.links.Probit())
    plain = smf.glm("b ~ x + z", DATA, family=family).fit().get_margeff().summary_frame()
    arrays = cirls.ConstrainedGLM(DATA.b, sm.add_constant(DATA[["x", "z"]]), family)
    for model in (cirls.glm("b ~ x + z", DATA, family=family), arrays):
        found = model.fit().marginal_effect("x").iloc[0]
        assert_allclose(found, plain.loc["x"].iloc[[0, 1, 4, 5]], 1e-4)
        assert found.effect == pytest.approx(theirs.get_margeff().margeff[0])


def test_trials_count_as_rows():
    data = DATA.assign(x=DATA.x.round())
    cells = data.groupby(["x", "g"]).b.agg(["sum", "size"]).reset_index()
    cells = cells.assign(yes=cells["sum"], no=cells["size"] - cells["sum"])
    grouped = cirls.glm("yes + no ~ x * g", cells, family=F.Binomial()).fit()
    single = cirls.glm("b ~ x * g", data, family=F.Binomial()).fit()
    for name in "xg":
        assert_allclose(grouped.marginal_effect(name), single.marginal_effect(name), 1e-6)


@pytest.mark.parametrize("family", [F.Poisson(), F.Binomial()])
@pytest.mark.parametrize("direction", ["inc", "dec"])
def test_a_shape_fixes_the_sign_and_zero_is_reached(family, direction):
    shapes = [cirls.shape(name, direction) for name in ("k", "t")]
    results = cirls.glm("b ~ C(k) + bs(t, df=4) + z", DATA, family=family, constraints=shapes).fit()
    end, other = ("lower", "upper") if direction == "inc" else ("upper", "lower")
    found = pd.concat([results.marginal_effect("k")[1:], results.marginal_effect("t")])
    assert found.effect.any()
    assert (found[end] == 0).all() and found[other].all()


def test_steps_and_blocks():
    def marginal_effect(terms, name="x"):
        return cirls.glm(f"y ~ {terms}", DATA).fit().marginal_effect(name)

    groups = cirls.glm("y ~ C(x // 1)", DATA).fit()
    assert_allclose(groups.marginal_effect("x").effect, [0, *groups.params[1:]])
    for terms in ("k + I(1 * (k >= 2))", "k + C(k >= 2)"):
        with pytest.warns(UserWarning, match="jumps"):
            found = marginal_effect(terms, "k")
        assert found.effect.item() == pytest.approx(smf.ols(f"y ~ {terms}", DATA).fit().params["k"])
    with pytest.raises(ValueError, match="steps"):
        marginal_effect("I(1 * (x > 2))")
    with pytest.raises(ValueError, match="block"):
        marginal_effect("x + z", ["x", "z"])
    with pytest.raises(ValueError, match="infinite"):
        marginal_effect("np.sqrt(k)", "k")
    groups.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        groups.marginal_effect("x")


@pytest.mark.parametrize("distr", ["logit", "probit"])
def test_an_ordinal_model_has_an_effect_on_each_outcome(distr):
    data = DATA.assign(y=DATA.y.clip(1, 4))
    results = cirls.ordinal("y ~ g * x + z", data, distr=distr, offset="t").fit()
    cdf = stats.logistic.cdf if distr == "logit" else stats.norm.cdf

    def check(found, high, low, step):
        designs = [patsy.dmatrix("g * x + z", rows)[:, 1:] for rows in (high, low)]

        def difference(params):
            cuts = np.r_[-np.inf, params[-3:], np.inf]
            ends = [
                cuts - (design @ params[:-3] + data.t.to_numpy())[:, None] for design in designs
            ]
            return np.diff(cdf(ends[0]) - cdf(ends[1])).mean(axis=0) / step

        params = results.params.to_numpy()
        gradients = approx_fprime(params, difference, 1e-4, centered=True)
        variances = np.diag(gradients @ results.cov_params().to_numpy() @ gradients.T)
        assert list(found.index) == [1, 2, 3, 4]
        assert_allclose(found.effect, difference(params), 1e-5)
        assert_allclose(found.se, np.sqrt(variances), 1e-5)

    def at(level):
        return data.assign(g=pd.Categorical([level] * len(data), list("abc")))

    slopes = results.marginal_effect("x").loc["x"]
    check(slopes, data.assign(x=data.x + 1e-4), data.assign(x=data.x - 1e-4), 2e-4)
    check(results.marginal_effect("g").loc["c"], at("c"), at("a"), 1)


@pytest.mark.parametrize(("response", "family"), [("y", F.Poisson()), ("b", F.Binomial())])
def test_absorbed_factors_equal_their_indicators(response, family):
    data = DATA.assign(site=np.arange(len(DATA)) % 10)

    def absorbing(data):
        model = cirls.glm(f"{response} ~ x * g", data, family=family, absorb=["site", "k"])
        return model.fit()

    indicators = cirls.glm(f"{response} ~ x * g + C(site) + C(k)", data, family=family).fit()
    # A site with no events has no effect, and its rows dilute the others'.
    with_empty = absorbing(pd.concat([data, data[:100].assign(site=10, **{response: 0})]))
    for name in "xg":
        expected = indicators.marginal_effect(name)
        assert_allclose(absorbing(data).marginal_effect(name), expected, 1e-5)
        assert_allclose(with_empty.marginal_effect(name), 0.75 * expected, 1e-5)
