"""Ordinary tables and formulas that could give a wrong answer quietly."""

import numpy as np
import pandas as pd
import pytest
import quadprog
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import CollinearityWarning

import cirls_py as cirls
from cirls_py import shape

from ..words import ENGINE, expand

RNG = np.random.default_rng(0)
N = 120
DATA = pd.DataFrame({"x": RNG.uniform(1, 9, N), "z": RNG.random(N), "t": RNG.normal(size=N)})
DATA["year"] = RNG.integers(1950, 2010, N)
DATA["y"] = np.sin(DATA.x) + DATA.x / 3 + np.cos(DATA.year / 6) + RNG.normal(0, 0.3, N)


def bumps(x):
    return np.exp(-((np.asarray(x)[:, None] - [0, 2.5, 5, 7.5, 10]) ** 2) / 4)


def hinges(x):
    return np.column_stack([0.3 * x, 0.7 * np.maximum(x - 3, 0), 0.1 * np.maximum(x - 6, 0)])


def standardised(x):
    return bumps(5 + 2 * (x - x.mean()) / x.std())


def lagged(x):
    return np.column_stack([pd.Series(x).shift(k) for k in range(3)])


def fit(terms, *items, data=DATA, **options):
    return cirls.glm(f"y ~ {terms}", data, constraints=list(items), **options).fit(nsim=100)


@pytest.mark.parametrize(
    ("terms", "name", "word"),
    [
        ("bumps(x)", "bumps(x)", "inc"),
        ("bumps(x)", "x", "ccv"),
        ("bumps(x)", "bumps(x)", "pos"),
        ("hinges(x)", "x", "cvx"),
        ("standardised(x)", "x", "inc"),
        ("x + np.log(x)", "x", "inc"),
        ("x + np.sin(x)", "np.sin(x)", "inc"),
        ("x + np.tanh(x / 9)", "x", "ccv"),
        ("np.tanh(x / 9)", "x", "ccv"),
        ("C(year // 10)", "year", "inc"),
        ("year + C(year // 10)", "year", "inc"),
    ],
)
def test_a_function_of_one_variable_takes_its_shape_at_the_observed_values(terms, name, word):
    result = fit(terms, shape(name, word))
    X = result.model.exog
    x, first = np.unique(DATA.year if "year" in terms else DATA.x, return_index=True)
    slopes = np.diff(X[first], axis=0) / np.diff(x)[:, None]
    bends = np.diff(slopes, axis=0)
    rows = {"pos": X[first] - X[first[0]], "inc": slopes, "cvx": bends, "ccv": -bends}[word]
    rows = rows[np.abs(rows).max(axis=1) > 1e-9]
    best = quadprog.solve_qp(X.T @ X, X.T @ DATA.y.to_numpy(), rows.T, np.full(len(rows), -1e-11))
    assert_allclose(result.fittedvalues, X @ best[0], atol=1e-5)


def test_many_distinct_values_get_a_limited_number_of_rows():
    x = np.random.default_rng(1).uniform(1, 9, 20_000)
    data = pd.DataFrame({"x": x, "y": np.sin(x) + x / 3})
    result = fit("bumps(x) + C(x // 3)", shape("x", "inc"), data=data)
    curve = result.fittedvalues.to_numpy()[x.argsort()]
    assert len(result.Cmat) <= 1010 and np.ptp(curve) > 1
    assert (np.maximum.accumulate(curve) - curve).max() < 1e-5


def test_a_grouping_is_convex_from_group_to_group():
    by_term, by_variable = (
        fit("C(year // 10)", shape(n, "cvx")) for n in ("C(year // 10)", "year")
    )
    assert_allclose(by_term.params, by_variable.params)


@pytest.mark.parametrize("name", ["lagged(t)", "t"])
def test_a_function_that_builds_lags_stays_a_block(name):
    rows = expand(cirls.glm("y ~ lagged(t)", DATA), shape(name, "dec"))
    assert rows.C.tolist() == [[0, 1, -1, 0], [0, 0, 1, -1]]


def test_a_function_of_text_is_a_column_or_a_factor_of_its_own():
    data, term = DATA.assign(g=np.where(DATA.z > 0.5, "a", "b")), "np.where(g == 'a', 1, 0)"
    model = cirls.glm(f"y ~ {term} + x:{term}", data)
    assert len(expand(model, shape(term, "inc"))) == 2
    assert expand(model, shape("x", "inc")).C.tolist() == [[0, 0, 1]]
    with pytest.raises(cirls.ConstraintError, match="Name one of these terms"):
        expand(model, shape("g", "inc"))


def test_a_rescaled_matrix_stays_a_block():
    model = cirls.glm("y ~ center(B)", {"B": hinges(DATA.x), "y": DATA.y})
    assert expand(model, shape("B", "dec")).C.tolist() == [[0, 1, -1, 0], [0, 0, 1, -1]]


def test_roughness_of_a_users_basis_by_name_is_that_of_its_coefficients():
    data = {"B": bumps(DATA.x), "x": DATA.x, "y": DATA.y}
    block, own = (
        fit(name, data=data, penalty=cirls.roughness(name, 2)) for name in ("B", "bumps(x)")
    )
    assert_allclose(own.params, block.params)


@pytest.mark.parametrize("term", ["t.shift(1)", "t.rolling(4).mean()", "t.diff()", "np.cumsum(t)"])
@pytest.mark.parametrize(("word", "sign"), [("inc", 1), ("dec", -1), ("pos", 1)])
def test_a_lagged_column_takes_the_sign(term, word, sign):
    code = term if ENGINE == "patsy" else f"I({term})"  # formulaic cannot parse a chain of methods
    assert expand(cirls.glm(f"y ~ {code}", DATA), shape(term, word)).C.tolist() == [[0, sign]]
    model = cirls.glm(f"y ~ t + {code}", DATA)
    rows = expand(model, [shape(term, word), shape("t", "inc")])
    assert rows.C.tolist() == [[0, 0, sign], [0, 1, 0]]


def test_a_spline_of_a_lagged_column_is_a_curve_in_that_column():
    term, data = "bs(x.shift(1), df=5)", DATA.assign(before=DATA.x.shift(1), y=DATA.y.shift(1))
    expected = fit("bs(before, df=5)", shape("before", "inc"), data=data)
    assert_allclose(fit(term, shape(term, "inc"), data=data).params, expected.params)


def test_bs_continues_in_a_straight_line_with_one_warning():
    result, end = fit("bs(x, df=5)", shape("x", "inc")), DATA.x.max()
    inside = result.predict({"x": [end - 1e-6, end]})
    expected = inside[1] + (inside[1] - inside[0]) / 1e-6 * (np.array([10, 30]) - end)
    for call in (
        lambda: result.predict({"x": [10, 30]}),
        lambda: result.get_prediction({"x": [10, 30]}).predicted_mean,
        lambda: result.effect("x", [10, 30], end).effect + inside[1],
    ):
        with pytest.warns(UserWarning, match="straight line") as caught:
            assert_allclose(call(), expected, rtol=1e-5)
        assert len(caught) == 1


def test_extended_polynomials_warn_only_under_a_shape():
    term = "bs(x, df=5, extrapolation='extend')"
    assert np.isfinite(fit(term).predict({"x": [30]})).all()
    with pytest.warns(UserWarning, match="leaves the shape"):
        fit(term, shape("x", "inc")).predict({"x": [30]})


def test_a_decreasing_link_is_warned_of():
    data = pd.DataFrame({"k": [0, 0, 1, 1, 2, 2], "y": [1.5, 2.5, 4, 6, 8, 10]})
    with pytest.warns(UserWarning, match="makes the mean fall.*log link"):
        fit("C(k)", shape("k", "inc"), data=data, family=sm.families.Gamma())
    family = sm.families.Gamma(sm.families.links.Log())
    assert_allclose(fit("C(k)", shape("k", "inc"), data=data, family=family).mu[::2], [2, 5, 9])


def binned(edges):
    data = pd.DataFrame({"x": [0.5, 1.5, 3.5, 12.5] * 2})
    return data.assign(bin=pd.cut(data.x, edges), y=np.sqrt(data.x) + np.repeat([-0.1, 0.1], 4))


@pytest.mark.parametrize(
    ("term", "name"),
    [("bin", "bin"), ("C(bin, Sum)", "bin"), ("C(pd.cut(x, [0, 1, 2, 5, 20]))", "x")],
)
def test_bins_are_spaced_by_their_midpoints(term, name):
    result = fit(term, shape(name, "ccv"), data=binned([0, 1, 2, 5, 20]))
    assert_allclose(result.fittedvalues[:4], np.sqrt([0.5, 1.5, 3.5, 12.5]))


def test_an_open_ended_bin_has_an_order_but_no_convexity():
    model = cirls.glm("y ~ bin", binned([0, 1, 2, 5, np.inf]))
    assert len(expand(model, shape("bin", "inc"))) == 3
    assert_allclose(expand(model, shape("bin", "ccv", on=(0, 5))).C, [[0, 1, -1 / 3, 0]])
    with pytest.raises(cirls.ConstraintError, match=r"open-ended bin \(5.0, inf\]"):
        expand(model, shape("bin", "ccv"))


def test_a_zero_sum_that_leaves_out_the_reference_level_warns():
    data = pd.DataFrame({"g": list("abc") * 2, "y": [0.1, 1.1, 3.1, -0.1, 0.9, 2.9]})
    with pytest.warns(UserWarning, match=r"reference level is left out.*C\(g, Sum\)"):
        result = fit("g", cirls.zerosum("g"), data=data)
    assert_allclose(result.fittedvalues[:3], [4 / 3, 1 / 3, 7 / 3])
    assert_allclose(fit("0 + g", cirls.zerosum("g"), data=data).params, np.r_[0, 1, 3] - 4 / 3)


@pytest.mark.parametrize("levels", [["none", "a", "b"], ["a", "none", "b"]])
def test_an_empty_level_is_named(levels):
    data = DATA.assign(g=pd.Categorical(np.where(DATA.z > 0.5, "a", "b"), levels))
    with pytest.warns(CollinearityWarning, match="level 'none'.*remove_unused_categories"):
        fit("g", data=data)


@pytest.mark.parametrize(("tie", "at"), [("np.maximum(x, 4)", 4), ("np.minimum(x, 6)", 6)])
def test_tied_knots_are_named(tie, at):
    data = DATA.assign(x=eval(tie, {"np": np, "x": DATA.x}))
    with pytest.warns(CollinearityWarning, match=f"tied knots at {at},"):
        result = fit("bs(x, df=6)", shape("x", "inc"), data=data)
    assert np.diff(result.fittedvalues.to_numpy()[data.x.argsort()]).min() > -1e-9


def test_knots_in_a_stretch_without_responses_are_named():
    day = np.arange(200.0)
    data = pd.DataFrame({"day": day, "y": np.where((day > 50) & (day < 120), np.nan, np.sin(day))})
    with pytest.warns(CollinearityWarning, match="no complete rows between 50 and 120"):
        fit("ns(day, df=20)", data=data)


@pytest.mark.parametrize("basis", ["bs", "ns", "0 + cr"])
def test_dates_count_in_days(basis):
    start, days = pd.Timestamp("2020-01-01"), (DATA.x * 40).round()
    data = DATA.assign(day=days, date=start + pd.to_timedelta(days, "D"))
    by_day = fit(f"{basis}(day, df=5)", shape("day", "inc", on=(91, None)), data=data)
    by_date = fit(f"{basis}(date, df=5)", shape("date", "inc", on=("2020-04-01", None)), data=data)
    assert_allclose(by_date.params, by_day.params, atol=1e-7)
    assert_allclose(by_date.predict(data.head()), by_day.predict(data.head()))
    table = by_date.effect("date", ["2020-05-01"], "2020-04-01")
    assert table.index[0] == pd.Timestamp("2020-05-01")
    assert_allclose(table.effect, by_day.effect("day", 121, 91).effect, atol=1e-7)
    assert by_date.constraint_table().label[0].startswith("date increasing near 2020-04-01")


@pytest.mark.skipif(ENGINE != "patsy", reason="formulaic has no te")
@pytest.mark.parametrize("name", ["x", "z", "te(cr(x, df=3), cr(z, df=3))"])
def test_a_tensor_product_is_refused_with_a_remedy(name):
    with pytest.raises(cirls.ConstraintError, match=r"tensor product.*bs\(x\) \* bs\(z\)"):
        fit("0 + te(cr(x, df=3), cr(z, df=3))", shape(name, "inc"))


def test_a_high_power_of_integers_is_taken_in_floats():
    model = cirls.glm("y ~ I(year**7)", DATA, constraints=shape("year", "inc"))
    assert_allclose(model.exog[:, 1], DATA.year**7.0)
    assert np.sign(model.Cmat).tolist() == [[0, 1]]


def test_a_shape_that_leaves_out_hand_written_lags_says_so():
    with pytest.warns(UserWarning, match=r"leaves out .*t.shift\(1\)"):
        model = cirls.glm("y ~ t + I(t.shift(1))", DATA, constraints=shape("t", "inc"))
    assert model.Cmat.tolist() == [[0, 1, 0]]


def test_a_cross_basis_on_rows_that_a_date_column_shows_to_be_unsorted():
    data = DATA.assign(date=pd.date_range("2020-01-01", periods=N))
    formula = "y ~ crossbasis(t, 2) + ns(date, df=3)"
    assert cirls.glm(formula, data).nobs == N - 2
    with pytest.warns(UserWarning, match="dates in 'date' are out of order"):
        cirls.glm(formula, data.iloc[::-1].reset_index(drop=True))


def test_a_level_of_the_wrong_type_is_not_taken_for_a_new_one():
    data = DATA.assign(g=np.arange(N) % 4)
    results = cirls.glm("y ~ C(g)", data, penalty=cirls.ridge("g", lam=1)).fit()
    assert_allclose(results.predict({"g": [9]}), results.predict({"g": range(4)}).mean())
    assert_allclose(results.predict({"g": ["1"]}), results.predict({"g": [1]}))


@pytest.mark.skipif(ENGINE != "formulaic", reason="patsy reads these")
@pytest.mark.parametrize(
    ("term", "remedy"), [("t.rolling(4).mean()", "inside I"), ("ns(Q('my x'), 3)", "backticks")]
)
def test_what_formulaic_cannot_read_has_a_remedy(term, remedy):
    with pytest.raises(ValueError, match=remedy):
        cirls.glm(f"y ~ {term}", DATA.assign(**{"my x": DATA.x}))


@pytest.mark.filterwarnings("ignore:The design is rank-deficient")
def test_an_unused_first_category_is_not_the_reference():
    labels = np.where(DATA.z > 0.5, "a", "b")
    data = DATA.assign(g=pd.Categorical(labels, ["none", "a", "b"]))
    used = fit("g", data=DATA.assign(g=labels)).effect("g")
    assert_allclose(fit("g", data=data).effect("g").loc[["a", "b"]], used, atol=1e-8)
