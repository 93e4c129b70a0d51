"""`ratio`, against Fieller's formula and the test that it inverts."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy import inf, nan
from numpy.testing import assert_allclose
from scipy import stats

import cirls_py as cirls

BOTH = "x1 >= 0, x2 >= 0"


def means(values, constraints=None):
    model = cirls.ConstrainedGLM(np.array(values, float), np.eye(2), constraints=constraints)
    return model.fit(scale=1.0)


def sales(unit=1.0, **options):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.uniform(size=(200, 3)), columns=["tv", "radio", "web"])
    data["y"] = rng.poisson(np.exp(1 + data.tv + 0.5 * data.radio))
    data["tv"] *= unit
    return cirls.glm("y ~ tv + radio + web", data, family=sm.families.Poisson(), **options)


@pytest.mark.parametrize("options", [{}, {"use_t": True}, {"cov_type": "HC0"}])
@pytest.mark.parametrize("unit", [1.0, 1e7])
def test_without_constraints_it_is_fiellers(options, unit):
    results = sales(unit).fit(**options)
    plain = results.uncons()
    a, b = plain.params[["tv", "radio"]]
    (aa, ab), (_, bb) = plain.cov_params().loc[["tv", "radio"], ["tv", "radio"]].to_numpy()
    q = (stats.t(plain.df_resid) if plain.use_t else stats.norm).isf(0.05) ** 2
    roots = np.sort(np.roots([b * b - q * bb, -2 * (a * b - q * ab), a * a - q * aa]))
    assert_allclose(results.ratio("tv", "radio", alpha=0.1), [a / b, *roots], 1e-6)


def test_every_way_to_write_a_part():
    results = sales().fit()
    expected = results.ratio("tv", "tv + 2 * radio")
    assert list(expected.index) == ["ratio", "lower", "upper"]
    weights = {"radio": 2, "tv": 1}
    for denominator in ([0, 1, 2, 0], (0, 1, 2, 0), weights, pd.Series(weights)):
        assert_allclose(results.ratio(results.contrast("tv", 1, 0), denominator), expected)
    lower, upper = results.conf_int().loc["tv"]
    assert_allclose(results.ratio(1, "tv").iloc[1:], [1 / upper, 1 / lower])
    assert_allclose(results.ratio("tv - 1", 2).iloc[1:], [(lower - 1) / 2, (upper - 1) / 2])
    assert_allclose(results.ratio("2 * tv", "tv"), 2)
    with pytest.raises(ValueError, match="numerator has 2 expressions"):
        results.ratio("tv, radio", "web")
    with pytest.raises(ValueError, match="denominator has shape"):
        results.ratio("tv", [1, 2])
    with pytest.raises(ValueError, match="denominator is zero"):
        results.ratio("tv", 0)


@pytest.mark.parametrize("unit", [1.0, 1e7])
def test_a_share_holds_what_the_test_accepts(unit):
    results = sales(unit, constraints="tv >= 0, radio >= 0, web >= 0").fit()
    total = f"{unit} * tv + radio + web"
    none = results.ratio("web", total)
    assert none.lower == 0
    for value in results.ratio("radio", total).iloc[1:]:
        assert results.t_test(f"radio = {value} * ({total})").pvalue == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("values", "constraints", "denominator", "expected"),
    [
        ([5, 1], None, "x2", [5, -inf, inf]),
        ([1, 1], BOTH, "x2", [1, 0, inf]),
        ([1, 1], BOTH, "x1 + x2", [0.5, 0, 1]),
        ([-1, -1], BOTH, "x1 + x2", [nan, 0, 1]),
        ([-1, 1], "x1 >= 0, x2 <= 0", "x2", [nan, -inf, 0]),
        ([1, 1], "x1 >= 0, x2 <= 0", "x2", [-inf, -inf, 0]),
        ([1, -1], "x2 >= 0", "x2", [inf, -inf, inf]),
    ],
)
def test_a_denominator_that_may_be_zero(values, constraints, denominator, expected):
    assert_allclose(means(values, constraints).ratio("x1", denominator), expected)


@pytest.mark.parametrize("constraints", ["x2 >= 0", BOTH])
@pytest.mark.parametrize("second", [1.0, -0.5])
def test_a_known_sign_leaves_one_limit_finite(constraints, second):
    results = means([6, second], constraints)
    found = results.ratio("x1", "x2")
    assert 0 < found.lower < 6 and found.upper == inf
    assert results.t_test([1, -found.lower]).pvalue == pytest.approx(0.05)
    assert_allclose(results.ratio("-x1", "x2").iloc[1:], [-inf, -found.lower])


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_constant_must_be_finite(value):
    res = cirls.constrain([1.0, 3.0], np.eye(2))
    with pytest.raises(ValueError, match="numerator contains NaN or infinity"):
        res.ratio(value, [0, 1])
