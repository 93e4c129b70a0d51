"""Models from formulas, under whichever engine statsmodels is set to use."""

import copy
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from textwrap import dedent

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import cirls_py as cirls
from cirls_py import ConstrainedGLM as Model

from . import design_rows

glm = Model.from_formula
F = sm.families
N = 60
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": RNG.poisson(3, N),
        "x": RNG.uniform(1, 2, N),
        "z": RNG.normal(size=N),
        "k": RNG.integers(20, 23, N),
        "g": RNG.choice(["a", "b", "c"], N),
        "b": RNG.random(N) < 0.5,
        "w": RNG.uniform(1, 3, N),
    }
)


def assert_same_model(ours, theirs):
    assert ours.exog_names == theirs.exog_names
    for name in ("endog", "exog", "_offset_exposure", "iweights"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-12, err_msg=name)


def with_missing(data, **rows):
    return data.assign(**{c: data[c].mask(np.arange(len(data)) == i) for c, i in rows.items()})


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "z + bs(x, df=5) + g*b",
        "0 + cr(x, df=3):C(k) + np.log(w)",
        "C(g, Treatment('b')) + C(k, Sum) + center(x) + standardize(z)",
        "C(g, levels=['c', 'a', 'b']) + Q('x') + I(z > 0) + C(b)",
        "x.shift(1) + z.fillna(0)",
    ],
)
def test_design_equals_statsmodels(right):
    data = with_missing(DATA, y=5)
    ours, theirs = glm(f"y ~ {right}", data), smf.glm(f"y ~ {right}", data)
    assert_same_model(ours, theirs)
    assert ours.fit().fittedvalues.index.equals(theirs.fit().fittedvalues.index)
    for model in (ours, pickle.loads(pickle.dumps(ours))):
        rows = np.delete(design_rows(model, data)[0], ours.data.missing_row_idx, axis=0)
        assert_allclose(rows, theirs.exog, atol=1e-12)


@pytest.mark.parametrize("index", [np.arange(N)[::-1], np.arange(N) // 3])
def test_missing_values_with_full_length_vectors(index):
    data = with_missing(DATA, x=0, g=1, w=2).set_axis(index)
    before = data.copy()
    model = glm("y ~ x + C(g)", data, family=F.Poisson(), exposure=data.w, offset=list(data.z))
    rest = DATA[3:]
    expected = smf.glm("y ~ x + C(g)", rest, family=F.Poisson(), exposure=rest.w, offset=rest.z)
    assert_same_model(model, expected)
    assert_same_model(glm("y ~ x + C(g)", data, None, None, F.Poisson(), "z", "w"), expected)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": data.k})
    theirs = expected.fit(cov_type="cluster", cov_kwds={"groups": rest.k})
    assert_allclose(clustered.bse, theirs.bse, 1e-6)
    assert model.data.missing_row_idx == [0, 1, 2]
    assert model.data.row_labels.equals(data.index[3:])
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("subset", [DATA.z > -1, list(range(50, -1, -1))])
def test_subset_with_vectors_of_each_length(subset):
    data = with_missing(DATA, x=DATA.z[:50].argmax())
    chosen = data.loc[subset]
    expected = smf.glm("y ~ x", chosen.dropna(), offset=chosen.dropna().w)
    for table in (data, chosen, chosen.dropna()):
        assert_same_model(glm("y ~ x", data, subset, offset=table.w.to_numpy()), expected)


@pytest.mark.parametrize(
    "term", ["bs(x, df=5)", "bs(x, df=3, degree=0)", "cr(x, df=4)", "cc(x, df=4)", "center(x)"]
)
def test_missing_value_in_a_fitted_transform(term):
    data = with_missing(DATA, x=0)
    model = glm(f"y ~ {term}", data)
    assert_same_model(model, smf.glm(f"y ~ {term}", DATA[1:]))
    rows = design_rows(model, data[:3])[0]
    assert np.isnan(rows[0]).all()
    assert_allclose(rows[1:], model.exog[:2], atol=1e-12)
    assert np.isnan(design_rows(model, {"x": [None]})[0]).all()


@pytest.mark.parametrize("column", ["y", "w"])
def test_level_seen_only_in_a_dropped_row_is_no_level(column):
    data = with_missing(DATA, **{column: 0})
    data.loc[0, "g"] = "A"
    expected = smf.glm("y ~ x + g", DATA[1:], var_weights=DATA.w[1:])
    assert_same_model(glm("y ~ x + g", data, var_weights="w"), expected)


def as_polars(data):
    columns = data.convert_dtypes().astype(object).where(data.notna(), None).to_dict("list")
    return pytest.importorskip("polars").DataFrame(columns)


def as_arrow(data):
    pytest.importorskip("pyarrow")
    return data.convert_dtypes(dtype_backend="pyarrow")


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame.convert_dtypes,
        as_arrow,
        as_polars,
        lambda data: {name: column.array for name, column in data.convert_dtypes().items()},
        lambda data: data.convert_dtypes().astype({"k": "Int8", "g": "category", "x": object}),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ x + C(k) + g + b", "b ~ I(k**2) + C(g)"])
def test_table_and_column_types(convert, formula):
    expected = smf.glm(formula.replace("b ~", "I(1.0 * b) ~"), DATA[3:])
    data = convert(with_missing(DATA, k=0, g=1, b=2))
    model = glm(formula, data)
    assert_same_model(model, expected)
    rows = design_rows(model, data)[0]
    assert_allclose(rows[3:], expected.exog)
    assert np.isnan(rows[:2]).all()
    assert_same_model(glm(formula, convert(DATA[3:])), expected)


def test_rows_without_labels_are_matched_by_position():
    shuffled = DATA.sample(frac=1, random_state=0)
    polars = as_polars(shuffled)
    extra = polars["z"]
    for data, offset in [(shuffled, polars["w"]), (polars, shuffled.w)]:
        model = glm("y ~ 0 + extra", data, offset=offset, subset=extra > -9)
        assert_array_equal(np.c_[model.exog, model.offset], shuffled[["z", "w"]])


def test_comparison_with_a_missing_value_is_missing():
    data = with_missing(DATA, g=0, z=1)
    model = glm("I(g == 'a') ~ I(2 * z > 0)", data, family=F.Binomial())
    assert_array_equal(model.endog, DATA.g[2:] == "a")
    assert_array_equal(design_rows(model, data)[0][:2, 1], [DATA.z[0] > 0, np.nan])
    assert glm("y ~ I((z > 0) | np.isnan(z))", data).nobs == N


def test_new_values_are_read_as_the_fitted_column_was():
    model = glm("y ~ k + g", DATA.astype({"k": "category", "y": object}))
    assert_array_equal(design_rows(model, DATA)[0], smf.glm("y ~ C(k) + g", DATA).exog)
    with pytest.raises(ValueError, match="has no level"):
        design_rows(model, DATA.assign(g=1))


def test_declared_order_of_levels_is_kept():
    pl = pytest.importorskip("polars")
    data = as_polars(DATA).with_columns(pl.col("g").cast(pl.Enum(["c", "a", "b"])))
    expected = smf.glm("y ~ g", DATA.assign(g=pd.Categorical(DATA.g, ["c", "a", "b"])))
    model = glm("y ~ g", data)
    assert_same_model(model, expected)
    assert_array_equal(design_rows(model, DATA.astype({"g": "category"}))[0], expected.exog)


@pytest.mark.parametrize("left", ["b", "I(b == True)", "I(1 * b) + I(1 - b)"])
def test_boolean_response_models_true(left):
    fit = glm(f"{left} ~ 1", DATA, family=F.Binomial()).fit()
    assert_allclose(expit(fit.params.iloc[0]), DATA.b.mean())


def test_callers_variables_and_functions():
    C, I, df = np.eye(3), 4, "unused"  # noqa: E741, F841
    extra = DATA.z.to_numpy()  # noqa: F841

    def double(x):
        return 2 * x

    data = with_missing(DATA, y=0)
    expected = smf.glm("y ~ g + I(2 * x) + z + bs(w, df=3)", data, eval_env=-1).exog
    model = glm("y ~ C(g) + I(double(x)) + extra + bs(w, df=3)", data.assign(C=1))
    assert_allclose(model.exog, expected)
    new = DATA[1:4].assign(extra=DATA.z)
    assert_allclose(design_rows(model, new)[0], expected[:3])
    assert_allclose(model.fit().uncons().predict(new), model.fit().fittedvalues[:3])
    assert set(model.data.fitted_formula.variables) == {"double", "extra"}


def test_matrix_named_c_as_a_term():
    C = DATA[["x", "z"]].to_numpy()
    assert_array_equal(glm("y ~ 0 + C", DATA).exog, C)
    assert_array_equal(glm("y ~ 0 + M", {"y": DATA.y, "M": C}).exog, C)
    with pytest.raises(ValueError, match="Rename the variable"):
        glm("y ~ C + C(g)", DATA)


def test_eval_env():
    def wrapper(depth):
        return glm("y ~ 0 + I(x * factor)", DATA, eval_env=depth)

    factor = 3
    for eval_env in (1, 2, {"factor": factor}):
        assert_allclose(wrapper(eval_env).exog[:, 0], 3 * DATA.x)
    for eval_env in (None, -1):
        with pytest.raises(Exception, match="factor"):
            wrapper(eval_env)


@pytest.mark.parametrize("dropped", [["x"], ["Intercept"], ["g[T.b]"]])
def test_drop_cols(dropped):
    model = glm("y ~ x + g + z", DATA, drop_cols=dropped)
    assert_same_model(model, smf.glm("y ~ x + g + z", DATA, drop_cols=dropped))
    assert_array_equal(design_rows(model, DATA)[0], model.exog)


def test_later_changes_do_not_reach_the_model():
    data, shift = DATA.copy(), np.array([1.0])
    model = glm("y ~ 0 + I(x + shift[0]) + z", data, offset="w")
    data.loc[:, ["y", "x", "z", "w"]] = 0
    shift[0] = 5
    assert_array_equal(np.c_[model.endog, model.offset], DATA[["y", "w"]])
    assert_array_equal(model.data.frame.x, DATA.x)
    for exog in (model.exog, design_rows(model, DATA)[0]):
        assert_array_equal(exog, np.c_[DATA.x + 1, DATA.z])


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("g ~ x", {"family": F.Binomial()}, "response g is text or categorical"),
        ("C(b) ~ x", {"family": F.Binomial()}, "text or categorical"),
        ("x + z", {}, "no response"),
        ("z ~ x", {"family": F.Poisson()}, "'z' of a Poisson model must be non-negative"),
        ("y ~ x", {"data": DATA[:0]}, "empty"),
        ("y ~ x", {"subset": DATA.x < 0}, "subset has no rows"),
        ("y ~ bs(x, df=4)", {"data": DATA.assign(x=np.nan)}, "every value of 'x' is missing"),
        ("y ~ x", {"data": with_missing(DATA[:2], x=0, y=1)}, "No rows are left"),
        ("y ~ x", {"data": with_missing(DATA, x=4), "missing": "raise"}, "in 'x', in row 4"),
        ("y ~ x", {"data": DATA.assign(x=np.inf)}, "'x' .*has infinite"),
        ("y ~ bs(x, df=4)", {"data": DATA.replace(DATA.x[3], np.inf)}, "of bs.. has infinite"),
        ("y ~ x", {"data": DATA[["y", "x", "x"]]}, "several columns named 'x'"),
        ("y ~ x", {"subset": "x > 1"}, "subset must be one boolean for each row"),
        ("y ~ x", {"offset": "ww"}, "Did you mean 'w'"),
        ("y ~ x", {"offset": np.ones(7)}, "offset has 7 rows"),
        ("y ~ x", {"drop_cols": ["xx"]}, "not a column of the design"),
    ],
)
def test_bad_input(formula, arguments, message):
    with pytest.raises(ValueError, match=message):
        glm(formula, **{"data": DATA} | arguments)


def test_new_data_in_every_form():
    model = glm("y ~ bs(x, df=4) + C(g)", DATA)
    new = with_missing(DATA[:4], g=1).set_axis([7, 7, 3, 3])
    rows, index = design_rows(model, new)
    assert_array_equal(rows, np.where([[1], [0], [1], [1]], model.exog[:4], np.nan))
    assert index.equals(new.index)
    for row in (DATA.iloc[0], dict(DATA.iloc[0]), {"x": [DATA.x[0]], "g": DATA.g[0]}):
        assert_array_equal(design_rows(model, row)[0], model.exog[:1])
    assert_array_equal(design_rows(model, model.exog, transform=False)[0], model.exog)
    assert design_rows(model, DATA[:0])[0].shape == (0, 7)
    assert np.isnan(design_rows(model, {"x": 1.5, "g": None})[0]).all()
    assert_array_equal(design_rows(glm("y ~ 0 + x", DATA), DATA.x)[0], DATA[["x"]])
    with pytest.raises(ValueError, match="has no level 'new'"):
        design_rows(model, DATA.assign(g="new"))
    with pytest.warns(UserWarning, match="straight line"):
        assert np.isfinite(design_rows(model, DATA.assign(x=9))[0]).all()
    with pytest.raises(ValueError, match="lack 'g'"):
        design_rows(model, DATA[["x"]])
    with pytest.raises(ValueError, match="'x' of the new data must be numeric"):
        design_rows(model, DATA.assign(x="1.5"))


def test_unseen_level_is_refused_in_every_thread():
    res = cirls.glm("y ~ x + C(g) + C(k)", DATA).fit()

    def refused(turn):
        try:
            res.predict(DATA.assign(g="new") if turn % 2 else DATA)
        except ValueError as error:
            return "has no level 'new'" in str(error)
        return False

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(4) as pool:
            assert list(pool.map(refused, range(120))) == [False, True] * 60
    finally:
        sys.setswitchinterval(interval)


@pytest.mark.parametrize("term", ["g", "C(g, Sum)", "C(g, Helmert)", "g * z"])
def test_unseen_level_of_a_ridged_factor_gets_the_mean_of_the_levels(term):
    name = term.removesuffix(" * z")
    model = cirls.glm(f"y ~ {term} + C(k)", DATA, penalty=cirls.ridge(name, lam=3.0))
    res = pickle.loads(pickle.dumps(model.fit()))
    each = [res.predict(DATA.assign(g=level)) for level in "abc"]
    assert_allclose(res.predict(DATA.assign(g="new")), np.mean(each, axis=0))
    mixed = res.predict(DATA[:3].assign(g=["new", None, "b"]))
    assert_allclose(mixed, [np.mean(each, axis=0)[0], np.nan, each[1][2]])
    with pytest.raises(ValueError, match="has no level 99"):
        res.predict(DATA.assign(k=99))


@pytest.mark.parametrize("ordering", ["legacy", "degree", "sort", "none"])
def test_formulaics_backticks_and_orders(monkeypatch, ordering):
    pytest.importorskip("statsmodels", "0.15", reason="0.14 has one engine")
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    monkeypatch.setattr(statsmodels.formula.options, "ordering", ordering)
    formula = "y ~ z:g + x + C(k):g + z + g + bs(x, df=4):b + 2:w"
    assert_same_model(glm(formula, DATA), smf.glm(formula, DATA))
    data = DATA.rename(columns={"x": "my x", "y": "my y", "g": "my g"})
    res = cirls.glm("`my y` ~ `my x` + `my g`:np.log(`my x`)", data).fit()
    expected = smf.glm("y ~ x + g:np.log(x)", DATA).fit()
    assert_allclose(res.params["my x"], expected.params["x"])
    assert_allclose(res.predict(data), expected.fittedvalues)


DATED = DATA.assign(span=pd.to_timedelta(np.arange(N) // 4, "D"), days=np.arange(N) // 4)
DATED["date"] = pd.Timestamp("2020-01-01") + DATED.span


@pytest.mark.parametrize(
    "dates", [DATED.date, DATED.date.dt.date, DATED.date.dt.tz_localize("CET")]
)
def test_bare_date_warns(dates):
    data = DATED.assign(date=dates)
    with pytest.warns(UserWarning, match=r"date holds dates, so each of its 15 .* ns\(date"):
        bare = glm("y ~ date", data)
    assert_array_equal(bare.exog, glm("y ~ C(date)", data).exog)
    assert_array_equal(design_rows(bare, data)[0], smf.glm("y ~ C(days)", data).exog)


@pytest.mark.parametrize("term", ["bs({}, df=4)", "ns({}, df=3)", "cc({}, df=3)", "center({})"])
@pytest.mark.parametrize("column", ["date", "span"])
def test_dates_and_durations_count_in_days(term, column):
    data = with_missing(DATED, date=9, span=9, days=9)
    model, expected = (glm(f"y ~ {term.format(name)}", data) for name in (column, "days"))
    assert_allclose(model.exog, expected.exog, atol=1e-9)
    assert_allclose(design_rows(model, data[5:])[0], design_rows(expected, data[5:])[0], atol=1e-9)
    assert_array_equal(glm("y ~ span", data).exog, glm("y ~ days", data).exog)


def test_our_terms_need_no_import_and_give_way_to_the_users():
    data = with_missing(DATA, y=DATA.x.argmax())
    model = glm("y ~ 0 + ns(x, df=3)", data, eval_env=-1)
    assert_allclose(model.exog, cirls.ns(DATA.x, df=3)[data.y.notna()], atol=1e-12)

    def ns(x, df):
        return df * x

    assert_allclose(glm("y ~ 0 + ns(x, df=3)", DATA).exog[:, 0], 3 * DATA.x)


def test_lags_are_taken_with_the_missing_values_in_place():
    data = with_missing(DATA, x=10, y=20)
    model = glm("y ~ 0 + crossbasis(x, 2)", data)
    lags = pd.concat([data.x.shift(lag) for lag in range(3)], axis=1)[data.y.notna()].dropna()
    assert_allclose(model.exog, lags)
    assert model.data.row_labels.equals(lags.index)


@pytest.mark.parametrize("new", [None, DATA])
def test_exposure_of_a_prediction_is_read_alike_for_own_and_new_rows(new):
    res = cirls.glm("y ~ x", DATA, family=F.Poisson(), exposure="w").fit()
    rates = np.exp(res.params.iloc[0] + res.params.iloc[1] * DATA.x)
    for exposure, values in [("k", DATA.k), (list(DATA.k), DATA.k), (2, 2), ([2], 2), (0, 0)]:
        assert_allclose(res.predict(new, exposure=exposure), rates * values)
    for call in (res.predict, res.get_prediction, res.get_distribution):
        with pytest.raises(ValueError, match="exposure cannot be negative"):
            call(new, exposure=-DATA.w)
        with pytest.raises(ValueError, match="exposure has 7 rows"):
            call(new, exposure=np.ones(7))


def test_an_offset_written_as_in_r_points_to_the_argument():
    with pytest.raises(ValueError, match="Pass the values as offset="):
        glm("y ~ x + offset(np.log(w))", DATA)


def test_model_keeps_its_engine(monkeypatch):
    pytest.importorskip("statsmodels", "0.15", reason="0.14 has one engine")
    model, options = glm("y ~ bs(x, df=4) + g", DATA), statsmodels.formula.options
    other = {"patsy": "formulaic", "formulaic": "patsy"}[options.formula_engine]
    monkeypatch.setattr(options, "formula_engine", other)
    assert_array_equal(design_rows(pickle.loads(pickle.dumps(model)), DATA)[0], model.exog)


def test_results_load_at_the_top_of_a_new_script(tmp_path):
    knots = [1.3, 1.6]  # noqa: F841
    formula = "y ~ bs(x, knots=knots) + cr(z, df=3, constraints='center'):b + C(g, Sum)"
    formula += " + np.log(w) + expit(w)"
    model = glm(formula, DATA, family=F.Poisson(), exposure="w")
    model.fit().uncons().save(tmp_path / "plain")
    result, exog = model.fit(), model.exog
    result.save(tmp_path / "whole")
    result.save(tmp_path / "bare", remove_data=True)
    (tmp_path / "data").write_bytes(pickle.dumps((DATA, exog, result.params)))
    script = """
        import pickle
        data, exog, params = pickle.load(open("data", "rb"))
        for name in ("whole", "bare", "plain"):
            result = pickle.load(open(name, "rb"))
            assert abs(result.params - params).max() < 1e-6
            linear = result.predict(data[:5], which="linear")
            assert abs(linear - exog[:5] @ result.params).max() < 1e-12
        assert result.summary() and len(result.predict(data)) == len(data)
    """
    run = subprocess.run(
        [sys.executable, "-c", dedent(script)],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr


def test_remove_data_leaves_nothing_as_long_as_the_table():
    def size(copies):
        data = with_missing(pd.concat([DATA] * copies), x=0)
        shift = data.z.to_numpy()  # noqa: F841
        formula = "y + k ~ bs(x, df=4) + g + shift"
        result = glm(formula, data, family=F.Binomial(), offset="z", var_weights="w").fit()
        result.remove_data()
        return len(pickle.dumps(result))

    assert size(100) < size(1) + 500


def test_function_that_cannot_be_saved_stops_only_prediction():
    half = lambda x: x / 2  # noqa: E731
    result = glm("y ~ half(x) + g", DATA.assign(unused=[half] * N)).fit()
    assert_array_equal(design_rows(copy.deepcopy(result).model, DATA)[0], result.model.exog)
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(result))))
    assert str(loaded.summary().tables[1]) == str(result.summary().tables[1])
    pd.testing.assert_frame_equal(loaded.model.data.frame, result.model.data.frame[["y", "x", "g"]])
    with pytest.raises(ValueError, match="without 'half': it could not be saved"):
        design_rows(loaded.model, DATA)


def test_state_from_a_later_release_is_refused():
    state = glm("y ~ x", DATA).__getstate__() | {"_format": 1000}
    with pytest.raises(pickle.UnpicklingError, match="later release"):
        object.__new__(Model).__setstate__(state)
