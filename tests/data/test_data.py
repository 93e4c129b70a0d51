"""Models from arrays and tables: statsmodels' answers on clean data, clear errors on the rest."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

from cirls_py import ConstrainedGLM as Model

from . import design_rows

F = sm.families
N = 40
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(N), RNG.normal(size=(N, 2))])
Y = RNG.poisson(3, N) + 1.0
W = RNG.integers(1, 4, N).astype(float)
COUNTS = np.column_stack([Y, W])
TABLE = pd.DataFrame(X, columns=["const", "a", "b"], index=RNG.permutation(N) + 100)
STATISTICS = ["params", "bse", "llf", "aic", "deviance", "null_deviance", "df_resid", "df_model"]
for array in (X, Y, W, COUNTS):
    array.flags.writeable = False


def assert_same_fit(ours, theirs):
    ours, theirs = ours.fit(tol=1e-12), theirs.fit(tol=1e-12)
    for name in STATISTICS:
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6, err_msg=name)


def changed(values, at, value):
    values = np.array(values)
    values[at] = value
    return values


@pytest.mark.parametrize(
    ("endog", "family", "extras"),
    [
        (Y, F.Gaussian, {}),
        (Y, F.Poisson, {"offset": X[:, 1] ** 2, "exposure": W, "freq_weights": W}),
        (Y, F.Tweedie, {"var_weights": W}),
        (COUNTS, F.Binomial, {"offset": W / 5, "freq_weights": W}),
        (Y > 3, F.Binomial, {}),
    ],
)
def test_clean_data_give_statsmodels_model(endog, family, extras):
    ours, theirs = Model(endog, X, family(), **extras), sm.GLM(endog, X, family(), **extras)
    arrays = ["endog", "freq_weights", "var_weights", "iweights", "n_trials", "_offset_exposure"]
    for name in [*arrays, "wnobs", "exog_names", "endog_names", "df_model", "df_resid"]:
        assert_array_equal(getattr(ours, name), getattr(theirs, name), err_msg=name)
    plain = ours.fit().uncons().model
    assert type(plain) is sm.GLM
    assert set(vars(theirs)) <= set(vars(plain))
    assert hasattr(ours, "offset") == hasattr(theirs, "offset")
    params = np.array([0.1, 0.2, 0.3])
    for model in (ours, plain):
        assert_allclose(model.hessian(params), theirs.hessian(params))
        assert_same_fit(model, theirs)
    assert_same_fit(type(ours)(ours.endog, X, **ours._get_init_kwds()), theirs)


def test_plain_model_is_independent():
    model = Model(COUNTS, TABLE, F.Binomial())
    model.df_model = 0
    plain = model.fit().uncons().model
    assert plain.df_model == 2
    assert plain.exog is model.exog
    plain.fit().remove_data()
    assert_allclose(model.fit().llf, sm.GLM(COUNTS, X, F.Binomial()).fit().llf)


@pytest.mark.parametrize("hasconst", [None, True, False])
@pytest.mark.parametrize(
    "exog",
    [X[:, 1:], X[:, ::-1] * 2, np.eye(4)[np.arange(N) // 10], np.c_[0 * Y, X], np.c_[0 * Y, Y]],
)
def test_constant_is_found_as_in_statsmodels(exog, hasconst):
    ours, theirs = Model(Y, exog, hasconst=hasconst), sm.GLM(Y, exog, hasconst=hasconst)
    assert (ours.k_constant, ours.data.const_idx) == (theirs.k_constant, theirs.data.const_idx)
    assert (ours.exog_names, ours.df_model) == (theirs.exog_names, theirs.df_model)


def test_rank_ignores_units_and_unweighted_rows():
    assert Model(Y, X * [1e-9, 1, 1e9]).df_model == 2
    assert Model(Y, np.vander(np.arange(1980.0, 1980 + N), 4)).df_model == 3
    assert Model(Y, np.c_[X, X[:, 1] * 1e8 + X[:, 2] * 1e7]).df_model == 2
    assert Model(Y, np.c_[X, np.arange(N) == 0], var_weights=changed(W, 0, 0)).df_model == 2


@pytest.mark.parametrize("wrap", [np.asarray, np.asfortranarray, pd.DataFrame])
def test_design_is_not_copied(wrap):
    exog = wrap(np.random.default_rng(1).normal(size=(20_000, 100)))
    endog = np.ones(len(exog))
    tracemalloc.start()
    model = Model(endog, exog, missing="drop")
    assert (len(model.exog_names), model.k_constant) == (100, 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.shares_memory(model.exog, np.asarray(exog))
    assert peak < model.exog.nbytes / 8


@pytest.mark.parametrize("dtype", ["int8", "float32", "Int64", "Float64", "int64[pyarrow]", object])
def test_column_types(dtype):
    if "pyarrow" in str(dtype):
        pytest.importorskip("pyarrow")
    table = pd.DataFrame({"y": Y, "const": 1, "w": W}).astype(dtype).assign(b=X[:, 1] > 0)
    model = Model(table.y, table[["const", "w", "b"]], var_weights=table.w)
    assert_same_fit(model, sm.GLM(Y, np.c_[X[:, 0], W, X[:, 1] > 0], var_weights=W))
    assert list(model.fit().params.index) == ["const", "w", "b"]


def test_polars_lists_and_masked_arrays():
    pl = pytest.importorskip("polars")
    model = Model(pl.Series("y", Y), pl.DataFrame(X, schema=["c", "a", "b"]), offset=pl.Series(W))
    assert_same_fit(model, sm.GLM(Y, X, offset=W))
    assert (model.endog_names, model.exog_names) == ("y", ["c", "a", "b"])
    masked = np.ma.masked_array(Y, np.arange(N) == 0)
    assert_same_fit(Model(masked, X.tolist(), missing="drop"), sm.GLM(Y[1:], X[1:]))


def test_missing_rows_are_dropped_from_every_array():
    table = TABLE.astype("Float64")
    table.iloc[0, 1] = pd.NA
    model = Model(changed(Y, 1, np.nan), table, offset=changed(W, 2, np.nan), missing="drop")
    assert_same_fit(model, sm.GLM(Y[3:], X[3:], offset=W[3:]))
    assert model.data.missing_row_idx == [0, 1, 2]
    assert model.fit().fittedvalues.index.equals(TABLE.index[3:])
    groups = np.arange(N) // 4
    theirs = sm.GLM(Y[3:], X[3:], offset=W[3:])
    expected = theirs.fit(cov_type="cluster", cov_kwds={"groups": groups[3:]}).bse
    for given in (list(groups), groups[3:], pd.Series(groups, TABLE.index).sort_index()):
        assert_allclose(model.fit(cov_type="cluster", cov_kwds={"groups": given}).bse, expected)
    with pytest.raises(ValueError, match="groups.. has 5 rows, but the data have 40, .* uses 37"):
        model.fit(cov_type="cluster", cov_kwds={"groups": range(5)})


def test_pandas_vectors_are_matched_by_label():
    offset = pd.Series(W, TABLE.index)
    assert_array_equal(Model(Y, TABLE, offset=offset.sort_index()).offset, W)
    assert_array_equal(Model(Y, TABLE, offset=pd.Series(W)).offset, W)
    with pytest.raises(ValueError, match="index of offset does not match"):
        Model(Y, TABLE.reset_index(drop=True), offset=offset.set_axis(TABLE.index - 100))
    twice = np.arange(N) // 2
    assert_array_equal(Model(Y, TABLE.set_axis(twice), offset=offset.set_axis(twice)).offset, W)
    with pytest.raises(ValueError, match="index of offset does not match"):
        Model(Y, TABLE.set_axis(twice), offset=offset.set_axis(twice[::-1]))


@pytest.mark.parametrize("name", ["freq_weights", "var_weights"])
@pytest.mark.parametrize("family", [F.Gaussian(), F.Gamma(F.links.Log())])
def test_zero_weights_equal_dropping_the_rows(name, family):
    model = Model(changed(Y, [0, 1], [-1, np.nan]), X, family, **{name: changed(W, [0, 1], 0)})
    assert_same_fit(model, sm.GLM(Y[2:], X[2:], family, **{name: W[2:]}))
    assert len(model.fit().fittedvalues) == N


def test_zero_trials_equal_dropping_the_row_and_the_family_is_untouched():
    family = F.Binomial()
    model = Model(changed(COUNTS, 0, 0), X, family)
    assert family.n == 1
    assert_same_fit(model, sm.GLM(COUNTS[1:], X[1:], family))
    # statsmodels has now left its trials in the family.
    assert_same_fit(Model(Y > 3, X, family), sm.GLM(Y > 3, X, F.Binomial()))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"exog": changed(X, (3, 1), np.nan)}, "Column 1 of exog has missing .* row 3"),
        ({"exog": TABLE.assign(b=-np.inf), "missing": "drop"}, "'b' of exog has infinite"),
        ({"exog": TABLE.assign(b="text")}, "'b' of exog must be numeric"),
        ({"exog": TABLE.assign(b=pd.Timestamp("2020"))}, "'b' of exog must be numeric"),
        ({"exog": X + 1j}, "exog must be numeric"),
        ({"exog": X[:, :0]}, "empty"),
        ({"endog": Y[:0], "exog": X[:0]}, "empty"),
        ({"endog": Y[1:]}, "endog has 39 rows, but exog has 40"),
        ({"endog": pd.Series(Y), "exog": TABLE}, "not aligned"),
        ({"endog": pd.Series(changed(Y, 2, np.inf), name="n")}, "'n' has infinite .* row 2"),
        ({"endog": Y * np.nan, "missing": "drop"}, "No rows are left"),
        ({"endog": COUNTS}, "2 columns .* Gaussian"),
        ({"endog": -Y, "family": F.Poisson()}, "Poisson model must be non-negative"),
        ({"endog": -Y, "family": F.NegativeBinomial(alpha=1)}, "must be non-negative"),
        ({"endog": -Y, "family": F.Tweedie(var_power=1.5)}, "must be non-negative"),
        ({"endog": 0 * Y, "family": F.Tweedie(var_power=2)}, "must be positive"),
        ({"endog": changed(Y, 7, 0), "family": F.Gamma()}, "positive, but is 0 in row 7"),
        ({"endog": 0 * Y, "family": F.InverseGaussian()}, "must be positive"),
        ({"family": F.Binomial()}, "between 0 and 1"),
        ({"endog": COUNTS - [0, 2], "family": F.Binomial()}, "'y2' .* must be non-negative"),
        ({"endog": 0 * COUNTS, "family": F.Binomial()}, "zero trials"),
        ({"offset": W[1:]}, "offset has 39 rows, but the data have 40"),
        ({"offset": COUNTS}, "offset must have one value for each row"),
        ({"offset": changed(W, 0, np.nan), "missing": "raise"}, "offset has missing"),
        ({"var_weights": -W}, "var_weights must be non-negative"),
        ({"freq_weights": 0 * W}, "All weights are zero"),
        ({"exposure": W - 1, "family": F.Poisson()}, "exposure must be positive"),
        ({"exposure": W}, "only be used with the log link"),
        ({"missing": "omit"}, "missing must be"),
    ],
)
def test_bad_values(arguments, message):
    with pytest.raises(ValueError, match=message):
        Model(**{"endog": Y, "exog": X} | arguments)


class Subclass(Model):
    def __init__(self, *args, Cmat=None, **kwargs):
        super().__init__(*args, **kwargs)

    def fit(self, *, qp_solver="hinge"):
        raise NotImplementedError


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": F.Gamma}, r"sm.families.Gamma\(\)"),
        ({"family": "binomial"}, r"sm.families.Binomial\(\)"),
        ({"ofset": W}, "Did you mean 'offset'"),
        ({"cmat": X}, "Did you mean 'Cmat'"),
        ({"constr": "x1 >= 0"}, "Did you mean 'constraints'"),
        ({"weights": W}, "var_weights"),
        ({"maxiter": 3}, r"argument of fit\(\)"),
        ({"qp_solver": "osqp"}, r"argument of fit\(\)"),
        ({"offset": "w"}, "only with a formula"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(TypeError, match=message):
        Subclass(Y, X, **arguments)


def test_new_rows_are_matched_by_name():
    model = Model(Y, TABLE)
    rows, index = design_rows(model, TABLE[["b", "const", "a"]].assign(note="text"))
    assert_array_equal(rows, X)
    assert index.equals(TABLE.index)
    for row in (TABLE.iloc[0, ::-1], dict(TABLE.iloc[0]), X[0], pd.DataFrame(X[:1])):
        assert_array_equal(design_rows(model, row)[0], X[:1])
    assert design_rows(Model(Y, W), [1, 2])[0].shape == (2, 1)
    with pytest.raises(ValueError, match="lacks the model's columns 'a'"):
        design_rows(model, TABLE.rename(columns={"a": "z"}))
    with pytest.raises(ValueError, match=r"shape \(40, 2\), but the model has 3 columns"):
        design_rows(model, X[:, 1:])
