"""Where an effect is least or greatest, and the references "min" and "max"."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import cirls_py as cirls

from ..models import F


def table(n=300):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"x": rng.uniform(0, 10, n), "g": np.arange(n) % 6, "e": rng.normal(size=n)}
    )
    data["city"] = np.where(rng.random(n) < 0.5, "a", "b")
    return data.assign(y=0.08 * (data.x - 4) ** 2 + data.e)


DATA = table()


def fit(formula, data=DATA, cov_type="nonrobust", **options):
    return cirls.glm(formula, data, **options).fit(cov_type=cov_type)


@pytest.mark.parametrize("alpha", [0.05, 0.3])
def test_a_parabola_has_fiellers_interval(alpha):
    plain = smf.ols("y ~ x + I(x**2)", DATA).fit()

    def slope(x, z):
        return plain.t_test([0, 1, 2 * x]).tvalue.item() - z

    z = stats.norm.isf(alpha / 2)
    expected = [optimize.brentq(slope, 1, 7, (each,)) for each in (0, -z, z)]
    found = fit("y ~ x + I(x**2)").argmin("x", alpha=alpha)
    assert list(found.index) == ["at", "lower", "upper"]
    assert found["at"] == pytest.approx(expected[0], abs=1e-6)
    assert_allclose(found, expected, atol=3e-3)
    assert_allclose(fit("I(-y) ~ x + I(x**2)").argmax("x", alpha=alpha), found)


def test_under_a_sandwich_it_holds_fiellers_interval():
    plain = smf.ols("y ~ x + I(x**2)", DATA).fit(cov_type="HC0")
    _, lower, upper = fit("y ~ x + I(x**2)", cov_type="HC0").argmin("x")
    for limit in (lower, upper):
        assert 0.02 < plain.t_test([0, 1, 2 * limit]).pvalue < 0.0501


@pytest.mark.parametrize("shape", [None, "valley", "cvx", "inc"])
@pytest.mark.parametrize("term, name", [("bs(x, df=5)", "x"), ("C(g)", "g")])
def test_a_flat_effect_spans_the_range(shape, term, name):
    results = fit(f"e ~ {term}", constraints=shape and cirls.shape(name, shape))
    found = results.argmin(name)
    assert_allclose(found[["lower", "upper"]], [DATA[name].min(), DATA[name].max()])
    assert results.effect(name, ref="min").effect.min() >= -1e-10
    assert results.effect(name, ref="max").effect.max() <= 1e-10


def test_ends_corners_and_ranges():
    assert (fit("y ~ x").argmin("x") == DATA.x.min()).all()
    corner = fit("I(abs(x - 4) + e / 5) ~ bs(x, knots=[4], degree=1)")
    assert_allclose(corner.argmin("x"), 4)
    assert_allclose(corner.argmin("x", on=(6, None)), 6)
    assert_allclose(corner.argmax("x", on=(1, 5)), 1)
    with pytest.raises(ValueError, match="outside the range"):
        corner.argmin("x", on=(20, 30))
    with pytest.raises(ValueError, match="alpha must be"):
        corner.argmin("x", alpha=95)


def test_levels_and_dates_keep_their_labels():
    bands = pd.Categorical.from_codes(DATA.g, [*"fedcba", "empty"], ordered=True)
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.x.round(), "D")
    data = DATA.assign(band=bands, day=days, u=3 * (DATA.g - 2.5).abs() + DATA.e)
    found = fit("u ~ band", data, penalty=cirls.ridge("band", lam=0.01)).argmin("band")
    assert found["at"] in "dc" and found.tolist()[1:] == ["d", "c"]
    found = fit("y ~ ns(day, df=3)", data).argmin("day")
    assert found.lower < found["at"] < found.upper
    assert abs(found["at"] - pd.Timestamp("2020-01-05")) < pd.Timedelta(days=1)


def test_an_interaction_has_a_row_for_each_level():
    data = DATA.assign(y=(DATA.x - np.where(DATA.city == "a", 3, 7)) ** 2 + DATA.e)
    results = fit("y ~ city * (x + I(x**2))", data)
    assert_allclose(results.argmin("x").loc[["a", "b"]], [[3] * 3, [7] * 3], atol=0.1)
    with pytest.raises(ValueError, match=r"no single value.*argmin\('x'\)"):
        results.effect("x", ref="min")


def test_the_reference_of_a_cross_basis_is_its_overall_minimum():
    risk = 0.02 * (DATA.x - 4) ** 2
    deaths = np.random.default_rng(0).poisson(np.exp(3 + risk + risk.shift(1).fillna(0)))
    formula = "deaths ~ crossbasis(x, 2, argvar={'fun': 'ns', 'df': 4})"
    results = fit(formula, DATA.assign(deaths=deaths), family=F.Poisson())
    found = results.argmin("x")
    fine = results.contrast("x", np.linspace(2, 6, 4001)) @ results.params
    assert found["at"] == pytest.approx(fine.idxmin(), abs=1e-3)
    for lag in (None, 1):
        ours = results.effect("x", [1, 9], "min", lag=lag)
        pd.testing.assert_frame_equal(ours, results.effect("x", [1, 9], found["at"], lag=lag))
    assert results.contrast("x", 9, "min").equals(results.contrast("x", 9, found["at"]))
    with pytest.raises(ValueError, match="only after the fit"):
        results.model.contrast("x", ref="min")


def test_a_level_called_min_stays_that_level():
    data = DATA.assign(size=np.array(["max", "mid", "min"])[DATA.g % 3], y=DATA.g % 3 + DATA.e)
    effect = fit("y ~ size", data).effect("size", ref="min").effect
    assert effect["min"] == 0 and effect["max"] < 0


def test_the_search_for_a_turning_point_does_not_narrow_the_interval():
    rng = np.random.default_rng(0)
    for _ in range(10):
        data = pd.DataFrame({"x": np.arange(90) % 9})
        data["y"] = rng.normal(size=90) + 1.5 * (data.x == 0) - 1.0 * (data.x == 3)
        data["y"] += 2.0 * (data.x == 6) - 0.5 * (data.x == 8)
        free = cirls.glm("y ~ C(x)", data).fit().argmin("x")
        model = cirls.glm("y ~ C(x)", data, constraints=cirls.shape("x", "valley"))
        found = model.fit().argmin("x")
        assert found["lower"] == min(free["lower"], found["at"])
        assert found["upper"] == max(free["upper"], found["at"])
