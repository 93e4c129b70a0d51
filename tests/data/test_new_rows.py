"""New rows are read as the fitted ones were, under whichever engine statsmodels is set to use."""

import datetime
import pickle
from decimal import Decimal
from importlib.metadata import version

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cirls_py as cirls
from cirls_py.sklearn import ConstrainedGLMRegressor

from ..words import ENGINE

N = 40
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": RNG.lognormal(size=N),
        "even": np.arange(1, N + 1),
        "g": RNG.choice(["a", "b", "c"], N, p=[0.6, 0.3, 0.1]),
        "date": pd.date_range("2020-01-01", periods=N, freq="7h"),
        "y": RNG.normal(size=N),
    }
)
DATA["gappy"] = DATA.x.mask(DATA.even == 18)
DATA["my x"] = DATA.x
SOME = [31, 17, 4]
QUOTED = 'Q("my x")' if ENGINE == "patsy" else "`my x`"


def to_unit_range(values):
    return (values - values.min()) / (values.max() - values.min())


def winsorised(values):
    return values.clip(*values.quantile([0.1, 0.9]))


def fit(term, data=DATA, **stated):
    names = {"np": np, "pd": pd, "patsy": patsy, "stats": stats, "cirls": cirls}
    names |= {"to_unit_range": to_unit_range, "winsorised": winsorised}
    return cirls.glm(f"y ~ {term}", data, eval_env=names, **stated).fit()


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(x / x.max()) : g",
        "ns(x / np.std(x), df=3)",
        "cirls.ns(x - x.sum() / len(x), df=3)",
        "cr(np.log(x / x.median()), df=3) - 1",
        f"bs({QUOTED} / np.std({QUOTED}), df=4)",
        "C(pd.qcut(x, 5, labels=False))",
        "C(pd.cut(x=even, bins=8))",
        "C(pd.cut(even, 3, right=False, labels=['low', 'mid', 'high']), Sum)",
        "C(pd.qcut(x - x.mean(), [0, 0.2, 1]))",
        "C(pd.cut(date, 3))",
        "I(x > np.quantile(x, 0.7))",
        "I(gappy.fillna(gappy.mean()))",
        "I((date - date.min()) / pd.Timedelta(days=1))",
        pytest.param(
            "I((date - date.min()).dt.days)",
            marks=pytest.mark.skipif(
                ENGINE == "formulaic" and version("formulaic").startswith("1.1."),
                reason="formulaic 1.1 cannot read an attribute of a difference",
            ),
        ),
        "I(g.map(g.value_counts()))",
        "I(center(x) / np.max(center(x)))",
        "I(center(x) * np.abs(center(x)))",
        "stats.zscore(x)",
        "np.sqrt(to_unit_range(x))",
        "patsy.standardize(x)",
        "I(np.ones(len(x)) * x - 1)",
    ],
)
def test_a_term_of_the_whole_column_keeps_its_meaning(term):
    res = fit(term)
    expected = res.fittedvalues[SOME]
    assert_allclose(res.predict(DATA.loc[SOME]), expected)
    assert_allclose(res.predict(DATA.loc[[17]].reset_index(drop=True)), expected[17])


@pytest.mark.parametrize("term", ["ns(x / x.max(), df=3)", "C(pd.qcut(x, 4))", "stats.zscore(x)"])
def test_it_does_so_by_every_route(term):
    expected = fit(term).fittedvalues[SOME]
    assert_allclose(fit(term).uncons().predict(DATA.loc[SOME]), expected)
    assert_allclose(pickle.loads(pickle.dumps(fit(term))).predict(DATA.loc[SOME]), expected)
    small = fit(term)
    small.remove_data()
    small = pickle.loads(pickle.dumps(small))
    assert_allclose(small.get_prediction(DATA.loc[SOME]).predicted, expected)
    estimator = ConstrainedGLMRegressor(term).fit(DATA[["x"]], DATA.y)
    assert_allclose(estimator.predict(DATA.loc[SOME, ["x"]]), expected)


def test_it_does_so_on_partitions():
    dd = pytest.importorskip("dask.dataframe")
    res = fit("I(x - x.mean()) + C(pd.qcut(even, 3))")
    parts = dd.from_pandas(DATA, npartitions=5).map_partitions(res.predict, meta=(None, float))
    assert_allclose(parts.compute(), res.fittedvalues)


def test_values_that_the_fit_never_saw():
    line = pd.DataFrame({"x": np.arange(1.0, 21)}).assign(y=lambda t: 2 * t.x + (-1) ** t.x)
    new = pd.DataFrame({"x": [-5, 2.5, 99, np.nan]})
    for term in ("I(x - x.mean())", "stats.zscore(x)"):
        assert_allclose(fit(term, line).predict(new), fit("x", line).predict(new))
    halves = fit("C(pd.qcut(x, 2))", line).predict(new)
    assert_allclose(halves, [11, 11, 31, np.nan])


@pytest.mark.parametrize(
    "term",
    [
        "I(even.rank())",
        "stats.rankdata(even)",
        "ns(winsorised(x), df=3)",
        "I(x - x.groupby(g).transform('mean'))",
        "I(np.arange(len(x)))",
        "np.cumsum(x)",
        "I(pd.factorize(g)[0])",
        "I(x.shift(1).fillna(0))",
    ],
)
def test_a_term_that_cannot_be_kept_warns(term):
    res = fit(term)
    assert_allclose(res.predict(DATA), res.fittedvalues)
    with pytest.warns(UserWarning, match="depends on other rows.*as a column of both tables"):
        res.predict(DATA[20:])


@pytest.mark.parametrize(
    "term", ["I(x.shift(2))", "I(x.rolling(3).mean())", "I(x.apply(np.floor))"]
)
def test_lags_and_functions_of_a_row_do_not_warn(term):
    res = fit(term)
    assert_allclose(res.predict(DATA[20:])[2:], res.fittedvalues.loc[22:])


def test_a_term_whose_columns_change_is_named():
    res = fit("pd.get_dummies(g, dtype=float) - 1")
    with (
        pytest.warns(UserWarning, match="depends on other rows"),
        pytest.raises(ValueError, match=r"get_dummies.* had 3 columns .* has 1 .* C\(name\)"),
    ):
        res.predict(DATA[:1])


def test_a_callers_array_is_not_paired_with_other_rows_in_silence():
    past = np.column_stack([DATA.x, DATA.even])
    res = cirls.glm("y ~ g + crossbasis(past, 1)", DATA).fit()
    assert_allclose(res.predict(DATA), res.fittedvalues)
    assert_allclose(res.predict({**DATA[::-1], "past": past[::-1]}), res.fittedvalues[::-1])
    with pytest.warns(UserWarning, match="lack 'past', so its values in the fit are matched"):
        res.predict(DATA[::-1])


def test_a_fit_evaluates_its_formula_once():
    lengths = []

    def counted(values):
        lengths.append(len(values))
        return values

    stated = [cirls.bounds("counted(x)", lb=0, ub=1), cirls.zerosum("C(counted(g))")]
    cirls.glm("y ~ 0 + counted(x) + C(counted(g))", DATA, constraints=stated).fit().summary()
    assert lengths == [N, N]


DAYS = pd.to_datetime(["2020-01-02", "2020-02-01"])
LEVELS = [
    (["01001", "01002"], [1001, 1002]),
    (["1", "2"], [1.0, 2.0]),
    ([1.0, 2.5], ["1", " 2.50"]),
    ([2**60, 2**60 + 1], [str(2**60), str(2**60 + 1)]),
    (np.float32([0.1, 1 / 3]), [0.1, 1 / 3]),
    ([0.1, 1 / 3], np.float32([0.1, 1 / 3])),
    ([0.1, 0.3], [Decimal("0.1"), 0.1 + 0.2]),
    ([False, True], ["False", "True"]),
    (DAYS, ["2020-01-02", "2020-02-01"]),
    (["2020-01-02", "2020-02-01"], DAYS),
    (DAYS.date, DAYS),
    (pd.Categorical(DAYS.tz_localize("Asia/Tokyo")), DAYS),
    (DAYS.to_period("M"), ["2020-01", "2020-02"]),
]


def two_levels(levels, ridge=True):
    data = pd.DataFrame({"g": pd.Series(levels).repeat(4).array, "y": np.repeat([0.0, 1.0], 4)})
    data["y"] += np.tile([-0.1, 0.1], 4)
    return fit("C(g)", data, penalty=cirls.ridge("g", lam=1e-6) if ridge else None)


@pytest.mark.parametrize(("levels", "new"), LEVELS)
def test_a_known_level_in_another_type(levels, new):
    assert_allclose(two_levels(levels).predict({"g": new}), [0, 1], atol=1e-5)


def test_levels_that_are_new_or_in_doubt():
    assert_allclose(two_levels(["01", "02"], ridge=False).predict({"g": [2]}), 1)
    assert_allclose(two_levels(["01", "02"]).predict({"g": [2, 3]}), [1, 0.5], atol=1e-5)
    assert_allclose(two_levels(["1.1", "2"]).predict({"g": ["1.10"]}), 0.5)
    assert_allclose(two_levels([0.123456788, 2]).predict({"g": [0.123456789]}), 0.5)
    assert_allclose(two_levels([1, 2]).predict({"g": ["other"]}), 0.5)
    with pytest.raises(ValueError, match=r"1\.1 could be any of the levels '1\.1', '1\.10'"):
        two_levels(["1.1", "1.10"]).predict({"g": [1.1]})
    for levels, new in [(["a", "b"], [0]), (DAYS.date, ["01/02/2020"])]:
        with pytest.warns(UserWarning, match="cannot be compared with the model's levels"):
            assert_allclose(two_levels(levels).predict({"g": new}), 0.5)


def test_a_known_level_in_another_type_on_partitions():
    dd = pytest.importorskip("dask.dataframe")
    from cirls_py import distributed

    table = pd.DataFrame({"const": 1.0, "g": pd.Categorical(np.repeat(["01001", "01002"], 4))})
    table = dd.from_pandas(table.assign(y=np.repeat([0.0, 1.0], 4) + np.tile([-0.1, 0.1], 4)), 2)
    res = distributed.fit(table.y, table[["const", "g"]], penalty=cirls.ridge("g", lam=1e-6))
    new = dd.from_pandas(pd.DataFrame({"const": 1.0, "g": [1001, 1002, 1003]}), 2)
    assert_allclose(res.predict(new).compute(), [0, 1, 0.5], atol=1e-5)


@pytest.mark.parametrize(
    "term",
    [
        "ns(date, df=3)",
        "cr(date, df=3) - 1",
        "center(date)",
        "standardize(date)",
        "I(date.dt.hour)",
    ],
)
def test_a_date_without_a_zone_is_local_to_the_fit(term):
    data = DATA.assign(date=DATA.date.dt.tz_localize("Asia/Tokyo"))
    res = fit(term, data)
    expected = res.fittedvalues[SOME]
    naive = DATA.date[SOME]
    in_london = data.date[SOME].dt.tz_convert("Europe/London")
    for dates in (
        naive,
        naive.astype(str),
        list(map(datetime.datetime.isoformat, naive)),
        in_london,
    ):
        assert_allclose(res.predict({"date": dates}), expected)
    assert_allclose(res.uncons().predict(DATA.loc[SOME]), expected)
    if not term.startswith("I("):
        effect = res.effect("date", at=naive, ref=naive[4]).effect
        assert_allclose(effect, expected - expected[4], atol=1e-9)


def test_so_it_is_after_a_fit_on_pythons_datetimes():
    data = DATA.assign(date=DATA.date.dt.tz_localize("Asia/Tokyo").astype(object))
    res = fit("center(date)", data)
    assert_allclose(res.predict(DATA), res.fittedvalues)
