"""Cross-bases: dlnm's other bases, histories by time or as a matrix, and shapes over the lags."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import cirls_py as cirls
from cirls_py import crossbasis, shape

from ..helpers import penalty_matrix

STORED = json.loads((Path(__file__).parent.parent / "reference" / "cross-bases.json").read_text())
RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=120), "x": RANDOM.random(120)})
DATA["y"] = DATA.x.shift(1, fill_value=0)
DATA["agegroup"] = np.arange(120) % 3
DATA["z"] = RANDOM.normal(size=120)
KEPT = RANDOM.random(120) < 0.8
DISTURBED = {
    "dropped": DATA[KEPT],
    "shuffled": DATA.sample(frac=1, random_state=0),
    "reversed": DATA[::-1],
}


@pytest.mark.parametrize("case", STORED["cases"])
def test_columns_are_dlnms(case):
    columns = crossbasis(np.array(STORED["inputs"][case["x"]]), **case["arguments"])
    assert np.isnan(columns).any(axis=1).sum() == case["incomplete"]
    assert_allclose(columns[-6:], case["last_rows"], atol=1e-9)


def test_logknots_from_a_first_lag():
    assert_allclose(cirls.logknots(STORED["logknots"]["lag"], 3), STORED["logknots"]["knots"])


@pytest.mark.parametrize("data", DISTURBED.values(), ids=DISTURBED)
def test_time_finds_the_history_in_any_order(data):
    result = cirls.glm("z ~ crossbasis(x, 2, time=date)", data).fit()
    by_date = data.set_index("date").x
    lags = np.column_stack([by_date.reindex(data.date - pd.Timedelta(days=k)) for k in range(3)])
    assert_allclose(result.model.exog[:, 1:], lags[~np.isnan(lags).any(axis=1)])
    restored = pickle.loads(pickle.dumps(result))
    assert_allclose(
        restored.predict(data[::-1])[::-1], result.params.iloc[0] + lags @ result.params[1:]
    )


def test_time_with_a_subset_or_groups():
    formula = "I(y + z / 1e9) ~ crossbasis(x, 2, time=date{})"
    assert_allclose(
        cirls.glm(formula.format(""), DATA, subset=KEPT).fit().params, [0, 0, 1, 0], atol=1e-7
    )
    cities = pd.concat([DATA.assign(city="a"), DATA.assign(city="b", x=-DATA.x, y=-DATA.y)])
    result = cirls.glm(formula.format(", group=city"), cities.sample(frac=1, random_state=0)).fit()
    assert result.nobs == 236
    assert_allclose(result.params, [0, 0, 1, 0], atol=1e-7)


@pytest.mark.parametrize(
    "time",
    [
        np.arange(1990, 2000),
        pd.period_range("2020-01", periods=10, freq="M"),
        pd.date_range("2020-03-25 23:30", periods=10, tz="Europe/London"),
        pd.date_range("2020-01-01", periods=10).date,
    ],
)
def test_kinds_of_time_and_a_missing_one(time):
    x = np.arange(10.0)
    expected = np.column_stack([x, x - 1])
    expected[[0, 4, 5]] = np.nan
    assert_allclose(crossbasis(x, 1, time=pd.Series(time).mask(x == 4)), expected)


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ([1, 2, 2, 3], "repeats at 2.*group="),
        ([1, 2, 2.5, 3], "2.5; expected dates, or whole"),
        (["2020-01-01"] * 4, "pd.to_datetime"),
        (pd.date_range("2020-01-01", periods=4, freq="W"), "to_period"),
        ("date", "without quotes"),
    ],
)
def test_bad_times(time, message):
    with pytest.raises(ValueError, match=message):
        crossbasis([1.0, 3.0, 2.0, 5.0], 1, time=time)


def order_warnings(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return [str(each.message) for each in caught if "Give time=" in str(each.message)]


@pytest.mark.parametrize("name", [*DISTURBED, "repeated"])
@pytest.mark.parametrize(
    "evidence", ["row numbers", "date column", "date index", "text", "elapsed"]
)
def test_without_time_disorder_warns_once(name, evidence):
    data = DISTURBED.get(name, DATA.loc[DATA.index.repeat(2)])
    data = {
        "row numbers": data.drop(columns="date"),
        "date column": data.reset_index(drop=True),
        "date index": data.set_index("date"),
        "text": data.astype({"date": str}).reset_index(drop=True),
        "elapsed": data.assign(date=data.date - data.date.min()).set_index("date"),
    }[evidence]
    assert len(order_warnings(lambda: cirls.glm("z ~ crossbasis(x, 2) + agegroup", data))) == 1


def test_disorder_within_groups_a_subset_and_new_data_warn():
    cities = pd.concat([DATA.assign(city=1), DATA.assign(city=2)], ignore_index=True)
    formula = "z ~ crossbasis(x, 2, group=city)"
    assert not order_warnings(lambda: cirls.glm(formula, cities))
    assert not order_warnings(lambda: cirls.glm(formula, cities.sort_values("date")))
    assert order_warnings(lambda: cirls.glm(formula, cities.drop(130).reset_index(drop=True)))
    assert order_warnings(lambda: cirls.glm(formula, cities, subset=cities.agegroup > 0))
    result = cirls.glm(formula, cities).fit()
    assert not order_warnings(lambda: result.predict(cities[10:50]))
    assert order_warnings(lambda: result.predict(cities[::-1].reset_index(drop=True)))


@pytest.mark.parametrize("step", ["D", "W", "MS", pd.offsets.QuarterEnd(), "YS"])
def test_one_series_of_a_panel_is_consecutive_but_every_other_row_is_not(step):
    series = DATA.assign(date=pd.date_range("1900-01-01", periods=120, freq=step))
    panel = pd.concat([series.assign(city=1), series.assign(city=2)])
    panel = panel.sort_values("date").reset_index(drop=True)
    assert not order_warnings(lambda: cirls.glm("z ~ crossbasis(x, 2)", panel[panel.city == 1]))
    assert order_warnings(lambda: cirls.glm("z ~ crossbasis(x, 2)", series[::2]))


def test_a_matrix_among_the_data_follows_a_subset():
    past = np.column_stack([DATA.x, DATA.y])
    model = cirls.glm("z ~ crossbasis(past, 1)", {"z": DATA.z, "past": past}, subset=KEPT)
    assert_allclose(model.exog[:, 1:], past[KEPT])


def test_a_matrix_of_histories_is_the_series():
    options = "(1, 3), dict(knots=[0.5], boundary_knots=(0, 1))"
    wide = DATA.assign(**{f"x{k}": DATA.x.shift(k) for k in (1, 2, 3)})
    past = wide[["x1", "x2", "x3"]]
    terms = {"x": "x", "past": "past", "np.column_stack([x1, x2, x3])": None}
    tables = []
    for code, name in terms.items():
        term = f"crossbasis({code}, {options})"
        items = [shape(name or term, "inc", along="exposure")]
        result = cirls.glm(f"I(y + z / 9) ~ {term}", wide, constraints=items).fit()
        table = result.model.contrast(name or term, [0.3, 0.9], 0.1, lag="each") @ result.params
        assert table.index.get_level_values("lag").tolist() == [1, 2, 3] * 2
        tables.append(table.to_numpy())
    assert_allclose(tables[1:], tables[:1] * 2, atol=1e-10)
    assert_allclose(result.predict(wide[:-9:-1]), result.fittedvalues[:-9:-1])
    with pytest.raises(ValueError, match="3 columns; expected 4"):
        crossbasis(past, 3)


@pytest.mark.parametrize(
    "argvar", ["fun='strata', df=3", "fun='thr', thr_value=[0.3, 0.6]", "fun='poly', degree=3"]
)
def test_effects_and_shapes_of_the_other_bases(argvar):
    formula = f"I(z - y) ~ crossbasis(x, 2, dict({argvar}))"
    result = cirls.glm(formula, DATA, constraints=shape("x", "inc", along="overall")).fit()
    at = np.linspace(DATA.x.min(), DATA.x.max(), 40)
    steady = result.predict({"x": at.repeat(3)}).to_numpy()[2::3]
    assert_allclose(result.model.contrast("x", at) @ result.params, steady - steady[0], atol=1e-10)
    assert np.diff(steady).min() >= -1e-10 and len(result.active_cons)


def test_a_channel_saturates_and_decays():
    """With linear pieces both shapes are exact, so the fit is optimal over a grid's cone."""
    items = [shape("x", "inc", "ccv", along="exposure"), shape("x", "dec", along="lag")]
    formula = "I(y + z / 3) ~ crossbasis(x, 3, dict(fun='bs', degree=1, knots=[0.3, 0.6]))"
    result = cirls.glm(formula, DATA, constraints=items).fit()
    at = np.array([DATA.x.min(), 0.3, 0.6, DATA.x.max()])
    surface = result.model.contrast("x", at, lag="each").to_numpy().reshape(4, 4, -1)
    slopes = np.diff(surface, axis=0) / np.diff(at)[:, None, None]
    parts = slopes, -np.diff(slopes, axis=0), -np.diff(surface[1:], axis=1)
    cone = np.concatenate([part.reshape(-1, 13) for part in parts])
    values = cone @ result.params
    assert values.min() > -1e-10
    gradient = -result.model.exog.T @ result.resid_response
    assert nnls(cone[values < 1e-9].T, gradient)[1] < 1e-8 * np.linalg.norm(gradient)


def test_a_cubic_exposure_decays_at_every_value():
    formula = "I(y + z / 3) ~ crossbasis(x, 4, dict(df=4), dict(df=3))"
    result = cirls.glm(formula, DATA, constraints=shape("x", "pos", "dec", along="lag")).fit()
    surface = (result.model.contrast("x", lag="each") @ result.params).unstack().to_numpy()
    assert surface.min() > -1e-10 and np.diff(surface).max() < 1e-10 and surface.max() > 0.2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: cirls.ns(x, df=10**7), "over the limit of 15,000"),
        (lambda x: crossbasis(x, 3, {"fun": "bs", "df": 10**7}), "over the limit of 15,000"),
        (lambda x: crossbasis(x, 50_000), "lag=50000 has 50,001 columns.*a spline over them"),
    ],
)
def test_sizes_past_the_limit_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.arange(60_000.0))


def test_a_cyclic_roughness_is_the_integral_over_the_period():
    hour = np.tile(np.arange(6.0, 21), 20)
    y = np.cos(hour * np.pi / 12) + RANDOM.normal(0, 0.3, len(hour))
    formula = "y ~ cc(hour, df=9, lower_bound=0, upper_bound=24, constraints='center')"
    penalty = cirls.roughness("hour", "reml")
    result = cirls.glm(formula, {"hour": hour, "y": y}, penalty=penalty).fit()
    curve = result.predict({"hour": np.arange(2400) / 100}).to_numpy()
    second = (np.roll(curve, 1) - 2 * curve + np.roll(curve, -1)) * 100**2
    S = penalty_matrix(formula, {"hour": hour, "y": y}, cirls.roughness("hour", 1.0))
    assert_allclose(result.params @ S @ result.params, second @ second / 100, rtol=1e-4)
    assert curve[0] == pytest.approx(1, abs=0.25)


def test_a_lag_of_zero_leaves_the_spline_of_the_exposure():
    spline = {"fun": "ns", "df": 3}
    columns = crossbasis(DATA.x, 0, argvar=spline, arglag=spline)
    assert_allclose(np.asarray(columns), np.asarray(cirls.ns(DATA.x, df=3)))
