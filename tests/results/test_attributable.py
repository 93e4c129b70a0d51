"""`attributable`, against dlnmpy and against predictions at the reference."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import cirls_py as cirls
from tests.benchmarks.coverage_attributable import doses

REFERENCE = Path(__file__).parent.parent / "reference"
CASES = json.loads((REFERENCE / "attributable.json").read_text())["cases"]
SERIES = pd.DataFrame(json.loads((REFERENCE / "distributed-lags.json").read_text())["data"])
POISSON = sm.families.Poisson()
NUMBERS = ["number", "number_lower", "number_upper"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "x": rng.uniform(0, 4, 400),
            "z": rng.normal(size=400),
            "g": rng.choice(list("abc"), 400),
            "dose": rng.integers(0, 4, 400),
            "w": rng.integers(0, 3, 400),
        }
    )
    table["y"] = rng.poisson(np.exp(0.5 + 0.2 * table.x + 0.1 * table.dose + 0.3 * table.z))
    return table.assign(ill=(table.y > 3).astype(int), exposed=(table.dose > 1).astype(int))


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['column']}-{case['lag']}")
def test_estimates_are_those_of_dlnmpy(case):
    series = SERIES.astype(float).assign(city=np.arange(600) // (200 if case["grouped"] else 600))
    name = case["column"]
    term = f"crossbasis({name}, {case['lag']}, {case['argvar']}, {case['arglag']}, group=city)"
    res = cirls.glm(f"y ~ {term} + z", series, family=POISSON).fit(tol=1e-14)
    for answer in case["answers"]:
        total = res.attributable(name, case["ref"], on=answer["on"]).iloc[0]
        assert_allclose(total.number, answer["number"], rtol=1e-8)
        assert_allclose(total.fraction, answer["fraction"], rtol=1e-8)
        parts = res.attributable(name, case["ref"], on=answer["on"], by=np.arange(600) // 150)
        assert_allclose(parts.number, answer["by_150_days"], rtol=1e-8)


@pytest.mark.parametrize(
    ("terms", "name", "ref", "on"),
    [
        ("x + I(x**2) + z", "x", 1.0, None),
        ("ns(x, df=3) * g + x:z + C(dose)", "x", 2.0, (2, None)),
        ("C(dose, Sum) * ns(x, df=2) * g", "dose", 1, (2, 3)),
        ("g * z + g:C(dose)", "g", "b", ("c", "c")),
        ("0 + bs(x, df=5, include_intercept=True)", "x", 1.0, None),
        ("C(x > 1) + z", "x", 0.5, (None, 3)),
        ("crossbasis(x, 3, dict(df=2)) * g", "x", 2.0, (2, None)),
        ("crossbasis(np.log1p(x), (1, 3)):z", "x", 1.0, (0.5, 3)),
    ],
)
@pytest.mark.parametrize("family", [POISSON, sm.families.Binomial()], ids=["log", "logit"])
def test_numbers_follow_from_predictions_at_the_reference(data, terms, name, ref, on, family):
    response = "y" if family is POISSON else "ill"
    res = cirls.glm(f"{response} ~ {terms}", data, family=family, freq_weights="w").fit()
    exposed = pd.Series(True, data.index)
    if on is not None:
        exposed = data[name].between(on[0] or data[name].min(), on[1] or data[name].max())
    fitted = res.predict(data)
    remaining = res.predict(data.assign(**{name: data[name].mask(exposed, ref)}))
    due = data.y * (1 - remaining / fitted) if family is POISSON else fitted - remaining

    table = res.attributable(name, ref, on=on, by="g")
    assert_allclose(table.number, (data.w * due).groupby(data.g).sum(), atol=1e-9)
    observed = (data.w * data[response])[due.notna()].groupby(data.g).sum()
    assert_allclose(table.fraction_upper, table.number_upper / observed)
    assert table.number.between(table.number_lower, table.number_upper).all()


@pytest.mark.parametrize("constraints", [None, "exposed >= 0"])
def test_one_exposure_has_the_limits_of_its_risk_ratio(data, constraints):
    res = cirls.glm("y ~ exposed + z", data[:40], family=POISSON, constraints=constraints).fit()
    effects = np.r_[res.params["exposed"], res.conf_int(0.1, "profile").loc["exposed"]]
    cases = data[:40].query("exposed == 1").y.sum()
    found = res.attributable("exposed", alpha=0.1)[NUMBERS].iloc[0]
    assert_allclose(found, cases * (1 - np.exp(-effects)), atol=1e-7)


def test_a_contribution_has_the_limits_of_its_coefficient(data):
    res = cirls.glm("y ~ x + z", data, constraints="x >= 0").fit()
    slopes = np.r_[res.params["x"], res.conf_int().loc["x"]]
    assert_allclose(res.attributable("x", 0)[NUMBERS].iloc[0], slopes * data.x.sum())
    block = res.attributable(["x", "z"])
    assert_allclose(block.number, (res.fittedvalues - res.params["Intercept"]).sum())
    assert block.index.tolist() == ["x ... z against 0"]


def test_limits_under_a_logit_link_are_the_delta_methods(data):
    res = cirls.glm("ill ~ x + z", data, family=sm.families.Binomial()).fit()

    def number(params):
        without = res.model.exog * [1, 0, 1]
        return (res.model.predict(params) - res.model.predict(params, without)).sum()

    params = res.params.to_numpy()
    gradient = np.array([number(params + h) - number(params - h) for h in 1e-6 * np.eye(3)]) / 2e-6
    reach = 1.959964 * np.sqrt(gradient @ res.uncons().cov_params() @ gradient)
    assert_allclose(res.attributable("x", 0).number_upper, number(params) + reach, rtol=1e-3)


@pytest.mark.parametrize("family", [POISSON, sm.families.Binomial()], ids=["log", "logit"])
def test_a_true_zero_is_covered_under_a_shape(family):
    tables = [doses(np.random.default_rng(seed), 0, family)[0] for seed in range(20, 28)]
    found = pd.concat(tables)
    assert (found.number > 1).sum() >= 4 and (found.number_lower == 0).all()


def test_against_the_extreme_of_a_parabola(data):
    res = cirls.glm("y ~ z + I(z**2)", data, family=POISSON, constraints="z = 0").fit()
    assert_allclose(res.attributable("z", "max"), res.attributable("z", 0), rtol=1e-6)


def test_groups_add_up_and_one_with_no_exposure_is_zero(data):
    res = cirls.glm("y ~ ns(x, df=3) + z", data, family=POISSON).fit()
    halves = data.x.gt(2).map({False: "low", True: "high"}).mask(data.z > 1).rename("half")
    table = res.attributable("x", 2, on=(2, None), by=halves)
    assert table.index.name == "half" and table.index.isna().tolist() == [False, False, True]
    assert (table.loc["low"] == 0).all()
    assert_allclose(table.number.sum(), res.attributable("x", 2, on=(2, None)).number)
    assert res.attributable("x", by="g:dose").index.names == ["g", "dose"]


def test_arrays_with_weights_give_what_repeated_rows_do(data):
    exog = sm.add_constant(data[["x", "z"]])
    weighted = cirls.ConstrainedGLM(data.y, exog, POISSON, freq_weights=data.w).fit()
    repeated = cirls.glm("y ~ x + z", data.loc[data.index.repeat(data.w)], family=POISSON).fit()
    found = weighted.attributable("x", on=(1, 3), by=data.g)
    pd.testing.assert_frame_equal(found, repeated.attributable("x", on=(1, 3), by="g"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "xx"}, "no term or coefficient"),
        ({"name": "x", "on": 3}, "not a range"),
        ({"name": "x", "on": (3, 1)}, "is empty"),
        ({"name": "x", "by": "year"}, "not a column"),
        ({"name": "x", "by": [1, 2]}, "has 2 rows"),
        ({"name": "x", "ref": [1, 2]}, "one value"),
        ({"name": "x", "alpha": 95}, "alpha"),
        ({"name": "x", "ref": 50}, "leave the domain"),
        ({"name": ["x", "z"], "ref": 1}, "is a block"),
    ],
)
def test_bad_arguments(data, arguments, message):
    res = cirls.glm("I(y + 1) ~ x + z", data, family=sm.families.Gamma()).fit()
    with pytest.raises(ValueError, match=message):
        res.attributable(**arguments)


def test_a_list_is_compared_with_zero_only_where_its_columns_are_the_variables():
    data = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (30, 4)), columns=list("yabc"))
    results = cirls.glm("y ~ a + b + ns(c, df=2)", data).fit()
    expected = data[["a", "b"]].sum() @ results.params[["a", "b"]]
    assert_allclose(results.attributable(["a", "b"]).number, expected)
    with pytest.raises(ValueError, match="c enters through"):
        results.attributable(["a", "c"])


def test_a_logged_response_warns_that_the_sum_is_of_logarithms(data):
    res = cirls.glm("np.log1p(y) ~ x", data).fit()
    with pytest.warns(UserWarning, match=r"sum of np.log1p\(y\).*log link"):
        number = res.attributable("x", ref=0).number
    assert_allclose(number, res.params["x"] * data.x.sum())


def test_many_incomplete_histories_warn_but_missing_responses_do_not(data):
    def attributable(days):
        res = cirls.glm("y ~ crossbasis(x, 7, time=day)", days, family=POISSON).fit()
        return res.attributable("x", ref=0)

    days = data.assign(day=np.arange(400))
    with pytest.warns(UserWarning, match="140 of 380 rows.*multiply the fraction"):
        attributable(days[days.day % 20 != 19])
    attributable(days.assign(y=days.y.where(days.day % 20 > 9)))
