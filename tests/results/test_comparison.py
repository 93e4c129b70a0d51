"""`compare` and `compare_lr_test`, against R's anova and closed forms."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import cirls_py as cirls

F = sm.families
REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "anova.json").read_text())
DATA = pd.DataFrame(REFERENCE["data"])
RISING = cirls.shape("g", "inc")
GLMS = {
    "gaussian": ("normal", {}, {}),
    "poisson": ("count", {"family": F.Poisson(), "exposure": "t"}, {}),
    "quasipoisson": ("count", {"family": F.Poisson(), "exposure": "t"}, {"scale": "X2"}),
    "binomial": ("event", {"family": F.Binomial()}, {}),
    "gamma": ("amount", {"family": F.Gamma(F.links.Log())}, {}),
    "negative_binomial": ("count", {"family": cirls.NegativeBinomial(), "exposure": "t"}, {}),
}


def fit(name, terms, data=DATA, **stated):
    response, model, options = GLMS[name]
    return cirls.glm(f"{response} ~ {terms}", data, **model, **stated).fit(**options)


@pytest.mark.parametrize("name", GLMS)
def test_without_constraints_they_equal_r(name):
    expected = REFERENCE["tests"][name]
    smaller, larger = fit(name, "x + g"), fit(name, "x + C(g)")
    test = larger.compare_lr_test(smaller)
    assert_allclose(test, [expected[key] for key in ("statistic", "pvalue", "df")], 1e-5)
    table = cirls.compare(smaller, larger)
    assert list(table) == ["nobs", "df", "deviance", "aic", "bic", "delta_aic"]
    assert table.df.diff().iloc[1] == expected["df"]
    for column in expected.keys() & set(table) - {"df"}:
        assert_allclose(table[column], expected[column], 1e-6)
    assert_allclose(table.delta_aic, table.aic - table.aic.min())


def test_quasi_likelihoods_share_the_largest_scale():
    fits = {"line": fit("quasipoisson", "x + g"), "levels": fit("quasipoisson", "x + C(g)")}
    table = cirls.compare(fits)
    scale = fits["levels"].scale
    assert list(table.index) == ["line", "levels"] and table.attrs["scale"] == scale
    for name, terms in {"line": "x + g", "levels": "x + C(g)"}.items():
        plain = smf.glm(f"count ~ {terms}", DATA, family=F.Poisson(), exposure=DATA.t).fit()
        expected = plain.info_criteria("qaic", scale=scale)
        assert table.aic[name] == pytest.approx(expected)
        assert fits[name].info_criteria("qaic", scale=scale) == pytest.approx(expected)
    with pytest.raises(ValueError, match="another family"):
        cirls.compare(fits["line"], fit("negative_binomial", "x + g"))


def test_a_quasi_likelihood_warns_wherever_it_could_mislead():
    quasi = fit("quasipoisson", "x + g")
    with pytest.warns(UserWarning, match=r"llf.*compare\("):
        assert quasi.llf == pytest.approx(fit("poisson", "x + g").llf / quasi.scale)
    with pytest.warns(UserWarning, match="own scale"):
        assert quasi.info_criteria("qaic") == quasi.info_criteria("qaic", scale=quasi.scale)
    with pytest.warns(UserWarning, match="own scale"):
        found = fit("poisson", "x + g").info_criteria("qaic")
    assert found == pytest.approx(quasi.info_criteria("qaic", scale=quasi.scale))
    assert "divided by the scale" in str(quasi.summary())
    with pytest.raises(ValueError, match="positive"):
        quasi.info_criteria("qaic", scale=0)
    with pytest.raises(ValueError, match="crit must be"):
        quasi.info_criteria("dic")


def test_the_table_takes_plain_results_and_those_without_data():
    rising = fit("poisson", "x + C(g)", constraints=RISING)
    small = pickle.loads(pickle.dumps(rising))
    small.remove_data()
    shuffled = fit("poisson", "x + C(g)", DATA.sample(frac=1, random_state=0), constraints=RISING)
    table = cirls.compare(rising, small, shuffled, rising.uncons())
    assert_allclose(table.aic, [rising.aic] * 3 + [rising.uncons().aic])
    assert_allclose(table.df, [5 - len(rising.active_cons)] * 3 + [5])


def test_different_rows_are_refused():
    whole = fit("binomial", "x")
    gaps = DATA.assign(x=DATA.x.mask(DATA.index < 3))
    with pytest.raises(ValueError, match=r"different rows \(80, 77"):
        cirls.compare(whole, fit("binomial", "x", gaps))
    with pytest.raises(ValueError, match="different rows"):
        cirls.compare(fit("binomial", "x", DATA[3:]), fit("binomial", "x", DATA[:-3]))
    with pytest.raises(ValueError, match="responses"):
        cirls.compare(*(cirls.glm(f"{y} ~ x", DATA).fit() for y in ("amount", "np.log(amount)")))
    with pytest.raises(ValueError, match="different rows"):
        whole.compare_lr_test(fit("binomial", "1", DATA[3:]))
    with pytest.raises(TypeError, match="results of fit"):
        cirls.compare(whole, whole.model)
    with pytest.warns(UserWarning, match="densities"):
        cirls.compare(cirls.glm("count ~ x", DATA).fit(), fit("poisson", "x"))


@pytest.mark.parametrize("name", ["gaussian", "poisson", "quasipoisson"])
def test_dropping_a_term_is_the_profile_test(name):
    larger = fit(name, "x + C(g)", constraints=RISING)
    smaller = fit(name, "x")
    test = larger.compare_lr_test(smaller)
    profile = larger.wald_test(np.eye(5)[1:4], use_f=name != "poisson", method="likelihood")
    assert test.pvalue == pytest.approx(profile.pvalue, rel=1e-5)
    assert test.df == 3
    rise = smaller.deviance - larger.deviance
    assert test.statistic == pytest.approx(rise / larger.uncons().scale)
    # The same model, written as equalities or fitted by statsmodels.
    tied = fit(name, "x + C(g)", Cmat=np.eye(5)[1:4], lb=0, ub=0)
    assert_allclose(larger.compare_lr_test(tied), test, 1e-5)
    assert_allclose(larger.compare_lr_test(smaller.uncons()), test, 1e-5)


def test_a_line_within_a_rising_factor():
    larger = fit("poisson", "x + C(g)", constraints=RISING)
    test = larger.compare_lr_test(fit("poisson", "x + g", constraints="g >= 0"))
    steps = "2 * C(g)[T.1] = C(g)[T.2], 3 * C(g)[T.1] = C(g)[T.3]"
    assert test.pvalue == pytest.approx(larger.wald_test(steps, method="likelihood").pvalue, 1e-5)


def test_further_inequalities_count_when_they_bind():
    def means(**stated):
        return cirls.ConstrainedGLM([-1.0, -2.0, 3.0], np.eye(3), **stated).fit(scale=1.0)

    test = means().compare_lr_test(means(Cmat=np.eye(3)))
    assert_allclose(test, [5, stats.chi2.sf(5, 2), 2])
    assert means().compare_lr_test(means(constraints="x3 >= 0")) == (0, 1, 0)


def test_under_a_penalty_it_is_the_test_of_the_term():
    penalty = cirls.ridge("g", 3.0)
    larger = fit("poisson", "x + C(g)", penalty=penalty)
    test = larger.compare_lr_test(fit("poisson", "C(g)", penalty=penalty))
    assert test.pvalue == pytest.approx(larger.t_test("x", method="likelihood").pvalue, 1e-5)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1), 1e-4)


def test_an_estimated_power_is_the_larger_models_in_both_fits():
    # The fits' own likelihoods are at two Pearson scales, and may rank nested models either way.
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "z": rng.normal(size=200)})
    data["y"] = rng.gamma(2 * rng.poisson(np.exp(0.3 * data.x)), 1.0)

    def fitted(terms, **stated):
        return cirls.glm(f"y ~ {terms}", data, family=cirls.Tweedie(), **stated).fit()

    larger = fitted("x + z")
    smaller = fitted("x")
    fixed = F.Tweedie(var_power=larger.family.var_power)
    rise = smf.glm("y ~ x", data, family=fixed).fit().deviance - larger.deviance
    statistic = rise / larger.scale
    expected = statistic, stats.f.sf(statistic, 1, larger.df_resid), 1
    assert_allclose(larger.compare_lr_test(smaller), expected, 1e-5)
    assert_allclose(larger.compare_lr_test(smaller.uncons()), expected, 1e-5)

    capped = fitted("x + z", constraints="x <= 0.1")
    at_cap = smf.glm("y ~ z", data, family=fixed, offset=0.1 * data.x).fit()
    rise = at_cap.deviance - larger.deviance
    assert larger.compare_lr_test(capped).statistic == pytest.approx(rise / larger.scale, 1e-5)
    test = capped.compare_lr_test(fitted("x", constraints="x <= 0.1"))
    profile = capped.wald_test("z", use_f=True, method="likelihood")
    assert test.pvalue == pytest.approx(profile.pvalue, 1e-5)

    larger.remove_data()
    with pytest.raises(ValueError, match="data of both fits"):
        larger.compare_lr_test(smaller)


@pytest.mark.parametrize(
    "stated", [{"penalty": cirls.ridge("x", 3.0)}, {"constraints": "g >= 0"}], ids=["ridge", "sign"]
)
def test_an_exposure_is_the_hypothesis_of_a_unit_coefficient(stated):
    data = DATA.assign(log_t=np.log(DATA.t))
    larger = cirls.glm("count ~ x + g + log_t", data, family=F.Poisson(), **stated).fit()
    test = larger.compare_lr_test(fit("poisson", "x + g", **stated))
    assert test.pvalue == pytest.approx(
        larger.t_test("log_t = 1", method="likelihood").pvalue, 1e-4
    )


def test_what_the_coefficients_do_not_show_is_not_passed_over():
    with pytest.warns(UserWarning, match="offset.*may not be nested"):
        fit("poisson", "x + g").compare_lr_test(
            cirls.glm("count ~ x", DATA, family=F.Poisson()).fit()
        )
    ridge = cirls.ridge("x", 3.0)
    larger = fit("poisson", "x + normal", absorb="g", penalty=ridge)
    with pytest.raises(ValueError, match="absorbs the same factors"):
        larger.compare_lr_test(fit("poisson", "x", penalty=ridge))
    data = DATA.assign(trials=DATA["count"] + 3)
    counts = cirls.glm("count + I(trials - count) ~ x", data, family=F.Binomial()).fit()
    shares = cirls.glm("I(count / trials) ~ x", data, family=F.Binomial(), var_weights="trials")
    with pytest.raises(ValueError, match="trials"):
        cirls.compare(counts, shares.fit())


def test_models_that_are_not_nested():
    larger, smaller = fit("poisson", "x + C(g)"), fit("poisson", "x")
    with pytest.raises(ValueError, match="larger.compare_lr_test"), pytest.warns(UserWarning):
        smaller.compare_lr_test(larger)
    with pytest.warns(UserWarning, match="may not be nested"):
        larger.compare_lr_test(fit("poisson", "I(x**2)"))
    with pytest.raises(ValueError, match="families or links"):
        fit("negative_binomial", "x + C(g)").compare_lr_test(smaller)
    with pytest.raises(ValueError, match="wald_test"):
        larger.model.fit(cov_type="HC0").compare_lr_test(smaller)


@pytest.mark.parametrize("name", ["cox", "ordinal"])
def test_other_models_equal_r(name):
    def fitted(terms, data=DATA, **stated):
        if name == "cox":
            return cirls.phreg(f"amount ~ {terms}", data, "event", **stated).fit()
        return cirls.ordinal(f"grade ~ {terms}", data, **stated).fit()

    expected = REFERENCE["tests"][name]
    smaller, larger = fitted("x + g"), fitted("x + C(g)")
    test = larger.compare_lr_test(smaller)
    assert_allclose(test, [expected[key] for key in ("statistic", "pvalue", "df")], 1e-5)
    table = cirls.compare(smaller, larger)
    assert_allclose(table[["aic", "bic"]].T, [expected["aic"], expected["bic"]], 1e-6)
    rising = fitted("x + C(g)", constraints=RISING)
    test = rising.compare_lr_test(fitted("x + I(g + 5)", constraints="I(g + 5) >= 0"))
    steps = "2 * C(g)[T.1] = C(g)[T.2], 3 * C(g)[T.1] = C(g)[T.3]"
    assert test.pvalue == pytest.approx(rising.wald_test(steps, method="likelihood").pvalue, 1e-5)
    with pytest.raises(ValueError, match="different rows"):
        cirls.compare(larger, fitted("x", DATA.assign(event=1, grade=DATA.event)))
    with pytest.raises(ValueError, match="cannot be compared"):
        cirls.compare(larger, fit("gamma", "x"))


def test_constrained_estimates():
    source = smf.ols("normal ~ x + C(g)", DATA).fit()
    tied = {"Cmat": np.eye(5)[1:4], "lb": 0, "ub": 0}
    found = cirls.constrain(source, constraints=RISING).compare_lr_test(
        cirls.constrain(source, **tied)
    )
    expected = fit("gaussian", "x + C(g)", constraints=RISING).compare_lr_test(fit("gaussian", "x"))
    assert_allclose(found, expected, 1e-6)

    free = cirls.constrain([-1.0, 3.0], np.eye(2))
    signed = cirls.constrain([-1.0, 3.0], np.eye(2), Cmat=np.eye(2))
    assert_allclose(cirls.compare(free, signed).delta_aic, [1, 0])
    assert_allclose(free.compare_lr_test(signed), [1, stats.chi2.sf(1, 1), 1])
    with pytest.raises(ValueError, match="given estimates"):
        cirls.compare(free, cirls.constrain([1.0, 3.0], np.eye(2)))


def test_a_lasso_is_left_out_of_the_test():
    larger = fit("poisson", "x + C(g)", penalty=cirls.lasso("g", lam=3.0))
    expected = fit("poisson", "x + C(g)").compare_lr_test(fit("poisson", "x"))
    assert_allclose(larger.compare_lr_test(fit("poisson", "x")), expected, 1e-5)


def test_absorbed_factors_equal_their_indicators():
    data = DATA.assign(site=DATA.index % 5)

    def answers(more, **absorb):
        larger = fit("quasipoisson", f"x + C(g){more}", data, constraints=RISING, **absorb)
        smaller = fit("quasipoisson", f"x + g{more}", data, constraints="g >= 0", **absorb)
        return larger.compare_lr_test(smaller), cirls.compare(larger, smaller)

    for found, expected in zip(answers("", absorb="site"), answers(" + C(site)")):
        assert_allclose(found, expected, 1e-5)


def test_a_constrained_fit_without_data_says_that_its_test_is_cautious():
    data = DATA.assign(g=DATA.g.sample(frac=1, random_state=0).to_numpy())
    larger = fit("poisson", "x + C(g)", data, constraints=cirls.shape("g", "dec"))
    smaller = fit("poisson", "x", data)
    exact = larger.compare_lr_test(smaller)
    larger.remove_data()
    with pytest.warns(UserWarning, match="keep no data"):
        bound = larger.compare_lr_test(smaller)
    assert bound.pvalue == pytest.approx(stats.chi2.sf(exact.statistic, exact.df))
    assert bound.pvalue > exact.pvalue + 0.05


def test_two_rules_for_ties_are_not_ranked():
    data = DATA.assign(time=DATA["count"] + 1)
    fits = [cirls.phreg("time ~ x", data, ties=ties).fit() for ties in ("breslow", "efron")]
    with pytest.raises(ValueError, match="ties='breslow' and .* ties='efron'"):
        cirls.compare(*fits)
