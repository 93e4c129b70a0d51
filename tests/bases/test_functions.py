"""`ns`, `crossbasis` and `logknots` on arrays and in statsmodels' own formulas."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import cirls_py as cirls
from cirls_py import crossbasis, ns
from cirls_py._bases import formula_functions

from .cases import LAG_CASES, LAG_DATA, SPLINE_CASES, SPLINE_DATA, lag_arguments, written

POISSON = sm.families.Poisson()
X = SPLINE_DATA.x.to_numpy()


@pytest.mark.parametrize("case", SPLINE_CASES)
def test_ns_on_arrays_is_rs(case):
    found = ns(case["at"], **case["used"], intercept=case["args"]["intercept"])
    assert_allclose(found, case["basis"], atol=1e-11)


@pytest.mark.parametrize("function", ["ns", "cirls.ns"])
@pytest.mark.parametrize("case", SPLINE_CASES)
def test_ns_keeps_its_knots_in_a_statsmodels_formula(case, function):
    constant = int(not case["args"]["intercept"])
    formula = f"y ~ {constant} + {written(function, case['column'], case['args'])}"
    result = smf.glm(formula, SPLINE_DATA, family=POISSON).fit()
    assert_allclose(result.params, case["params"], atol=1e-8)
    expected = np.column_stack([np.ones((13, constant)), case["basis"]]) @ case["params"]
    found = result.predict(pd.DataFrame({case["column"]: case["at"]}))
    assert_allclose(np.log(found), expected, atol=1e-7)


@pytest.mark.parametrize("function", ["crossbasis", "cirls.crossbasis"])
@pytest.mark.parametrize("case", LAG_CASES)
def test_crossbasis_is_dlnms(case, function):
    arguments = lag_arguments(case)
    columns = crossbasis(LAG_DATA[case["column"]].to_numpy(), **arguments)
    assert_allclose(columns[-1], case["last_row"], atol=1e-10)
    formula = f"y ~ {written(function, case['column'], arguments)} + z"
    result = smf.glm(formula, LAG_DATA, family=POISSON).fit()
    assert result.nobs == case["nobs"] == np.isfinite(columns).all(axis=1).sum()
    assert_allclose(result.params, case["params"], atol=1e-7)
    assert_allclose(result.predict(LAG_DATA.tail(20)).iloc[-1], result.fittedvalues.iloc[-1])


def test_logknots():
    assert_allclose(cirls.logknots(14, 2), LAG_CASES[4]["lags"]["knots"])


def test_a_series_gives_a_table_and_missing_values_stay_in_place():
    x = pd.Series(np.r_[np.nan, X], index=np.arange(301) + 7, name="t")
    table = ns(x, 3)
    assert table.index.equals(x.index) and table.columns[0] == "ns(t)[0]"
    assert_array_equal(table, np.vstack([np.full(3, np.nan), ns(X, 3)]))
    assert pickle.loads(pickle.dumps(ns)) is ns


DAYS = pd.date_range("2001-01-01", periods=40)


@pytest.mark.parametrize(
    "dates",
    [DAYS, DAYS.to_numpy(), DAYS.date, DAYS.to_period(), DAYS.tz_localize("Asia/Tokyo")],
    ids=["index", "array", "objects", "periods", "zoned"],
)
def test_dates_count_in_days(dates):
    assert_allclose(ns(dates, knots=["2001-01-11"]), ns(np.arange(40), knots=[10]), atol=1e-9)
    assert_allclose(ns(DAYS - DAYS[0], 4), ns(dates, 4), atol=1e-9)


def test_ns_moves_quantiles_off_its_boundary():
    with pytest.warns(UserWarning, match="tied with its boundary at 0, .* moved inward"):
        columns = ns(np.r_[np.zeros(130), X], df=6)
    assert np.linalg.matrix_rank(np.column_stack([np.ones(430), columns])) == 7


@pytest.mark.parametrize(
    "arguments",
    [
        {"df": 6},
        {"df": 4, "degree": 0},
        {"df": 5, "degree": 1, "include_intercept": True},
        {"knots": [9, 4, 9], "degree": 2, "lower_bound": 0, "upper_bound": 40},
    ],
)
def test_bs_is_patsys_within_its_knots(arguments):
    ours = formula_functions("patsy")["bs"]
    assert_allclose(ours(X, **arguments), patsy.bs(X, **arguments), atol=1e-14)


@pytest.mark.parametrize("extrapolation", ["clip", "na", "zero", "extend"])
def test_bs_takes_formulaics_extrapolations(extrapolation):
    from formulaic.transforms import basis_spline

    arguments = {"df": 5, "lower_bound": 3, "upper_bound": 20, "extrapolation": extrapolation}
    ours = formula_functions("formulaic")["bs"](X, **arguments, _state={})
    theirs = basis_spline(X, **arguments)
    assert list(ours) == list(theirs)
    assert_allclose(list(ours.values()), list(theirs.values()), atol=1e-11)


def test_the_history_restarts_with_each_group_however_the_rows_are_mixed():
    data = pd.DataFrame({"x": X[:60], "city": np.random.default_rng(0).choice(list("abc"), 60)})
    data.loc[20, "x"], data.loc[30, "city"] = np.nan, None
    expected = np.column_stack([data.groupby("city").x.shift(k) for k in range(3)])
    expected[np.isnan(expected).any(axis=1)] = np.nan
    assert_allclose(crossbasis(data.x, 2, group=data.city), expected)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (DAYS.delete(5), "gaps: 2001-01-05 is followed by 2001-01-07"),
        (pd.RangeIndex(40).delete(5), "dropped: 4 is followed by 6"),
        (DAYS[::-1], "out of order"),
        (DAYS.repeat(2), "out of order or repeat.*group="),
        (DAYS.to_period().delete(5), "gaps"),
        (pd.MultiIndex.from_product([["a"], DAYS.delete(5)]), "gaps"),
    ],
)
def test_irregular_dates_warn_once(index, message):
    data = pd.DataFrame({"x": X[: len(index)], "y": X[-len(index) :]}, index)
    with pytest.warns(UserWarning, match=message) as caught:
        patsy.dmatrix("crossbasis(x, 2)", data)
    assert len(caught) == 1


def test_regular_dates_do_not_warn():
    for freq in ("D", "B", "MS", "W", "h", "YS"):
        index = pd.date_range("2001-03-01", periods=40, freq=freq, tz="Europe/London")
        assert crossbasis(pd.Series(X[:40], index), 2).notna().all(axis=1).sum() == 38
    summers = DAYS.append(DAYS + pd.Timedelta(days=365))
    assert len(crossbasis(pd.Series(X[:80], summers), 2, group=summers.year).dropna()) == 76


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ns(X, df=0), "at least 1"),
        (lambda: ns(X, df=2.5), "whole number"),
        (lambda: ns(X, df=4, knots=[5]), "either df or knots"),
        (lambda: ns(X, knots=[50]), "between the boundary knots"),
        (lambda: ns(X, knots=[X.min()]), "strictly between"),
        (lambda: ns(X, boundary_knots=3), r"expected \(low, high\)"),
        (lambda: ns(np.ones(9), 3), "Does its variable vary"),
        (lambda: ns([1, np.inf], 1), "infinite"),
        (lambda: ns(["a", "b"]), "must be numeric"),
        (lambda: ns(np.ones((4, 2))), "one column"),
        (lambda: crossbasis(X, -1), "at least 0"),
        (lambda: crossbasis(X, (3, 1)), "last lag .* at least 3"),
        (lambda: crossbasis(X[:3], 3), "complete history"),
        (lambda: crossbasis(X, 3, argvar="ns"), "expected a dict"),
        (lambda: crossbasis(X, 3, argvar={"fun": "linear"}), "Did you mean 'lin'"),
        (lambda: crossbasis(X, 3, argvar={"fun": "ns", "knot": 3}), "Did you mean 'knots'"),
        (lambda: crossbasis(X, 3, argvar={"fun": "ns", "intercept": True}), "cannot have an"),
        (lambda: crossbasis(X, 3, arglag={"fun": "ns", "df": 5}), "5 columns for 4 lags"),
        (lambda: crossbasis(X, 3, group="city"), "without quotes"),
        (lambda: cirls.logknots(0, 2), "at least 1"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
