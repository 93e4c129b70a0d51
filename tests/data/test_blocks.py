"""Designs by blocks and sparse ones, against the dense design that statsmodels builds."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import cirls_py as cirls
from cirls_py._design import products
from cirls_py._design.blocks import BlockMatrix
from cirls_py._design.matrix import DenseMatrix, SparseMatrix
from cirls_py._design.qr import weighted_factor

from . import design_rows

N = 5000
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": RNG.poisson(3, N),
        "x": RNG.uniform(1, 2, N),
        "z": RNG.normal(size=N),
        "age": RNG.integers(20, 80, N),
        "k": RNG.integers(0, 24, N),
        "g": RNG.choice(list("abcde"), N),
        "h": pd.Categorical(RNG.choice(list("pqr"), N), list("rpq")),
        "b": RNG.random(N) < 0.5,
        "w": RNG.uniform(1, 3, N),
    }
)
POISSON = sm.families.Poisson()


@pytest.fixture
def by_blocks(monkeypatch):
    monkeypatch.setattr(products, "_FEWEST_BLOCK_NUMBERS", 0)


def assert_same_products(design, X):
    rng, (n, p) = np.random.default_rng(1), X.shape
    weights, factor, groups = rng.normal(size=n), rng.normal(size=(p, 3)), rng.integers(7, size=n)
    sums = [weights[groups == group] @ X[groups == group] for group in range(8)]
    pairs = [
        (design.toarray(), X),
        (design.array, X),
        (design.matvec(factor[:, 0]), X @ factor[:, 0]),
        (design.matvec(factor), X @ factor),
        (design.rmatvec(weights), weights @ X),
        (design.gram(), X.T @ X),
        (design.gram(weights), X.T * weights @ X),
        (design.row_variances(factor), np.square(X @ factor).sum(axis=1)),
        (design.group_sums(weights, groups, 8), np.array(sums)),
        (design.select([p - 1, 0, 3]).toarray(), X[:, [p - 1, 0, 3]]),
        (design.column(p - 2), X[:, p - 2]),
        (pickle.loads(pickle.dumps(design)).gram(weights), X.T * weights @ X),
    ]
    for rows in (slice(3, None, 17), weights > 2, [4, 4, 0], slice(0)):
        pairs += [(design.take(rows).toarray(), X[rows])]
        pairs += [(design.take(rows).gram(weights[rows]), X[rows].T * weights[rows] @ X[rows])]
    for ours, theirs in pairs:
        assert ours.shape == theirs.shape
        assert_allclose(ours, theirs, rtol=0, atol=1e-12 * np.nanmax(np.abs(theirs), initial=1))


@pytest.mark.parametrize(
    "right",
    [
        "C(k) + g + h + b + x + np.log(w) + bs(age, df=6)",
        "0 + C(k) * g + bs(z, df=5)",
        "C(k, Sum) + C(g, Helmert) * C(h, Poly) + C(b, Diff) + cr(age, df=4)",
        "C(k) + C(g, Treatment('c')) * x + z:h + x:z + h:bs(x, df=4):C(b)",
        "0 + x:C(k):z + bs(age, df=4):g + h:bs(age, df=5, include_intercept=True)",
        "C(k) + bs(age, df=4):bs(x, df=4) + g:h + bs(k, df=4):h + center(bs(age, df=3))",
    ],
)
def test_blocks_equal_statsmodels_design(by_blocks, right):
    data = DATA.assign(y=DATA.y.mask(DATA.index == 5), g=DATA.g.mask(DATA.index == 9))
    model, theirs = cirls.glm(f"y ~ {right}", data), smf.glm(f"y ~ {right}", data)
    assert isinstance(model._design, BlockMatrix)
    assert model.exog_names == theirs.exog_names
    assert_same_products(model._design, theirs.exog)
    new = pickle.loads(pickle.dumps(model))._prediction_rows(data).design
    used = new.take(np.delete(np.arange(len(data)), model.data.missing_row_idx))
    assert isinstance(used, BlockMatrix)
    assert_allclose(used.toarray(), theirs.exog, atol=1e-12)
    assert np.isnan(new.take([9]).toarray()).all()
    assert np.flatnonzero(np.isnan(new.matvec(np.zeros(new.shape[1])))).tolist() == [9]


def test_incomplete_new_rows_are_nan(by_blocks):
    model, gaps = cirls.glm("y ~ C(k) + g + x", DATA), np.isin(DATA.index, [0, 4, N - 1])
    design = model._prediction_rows(DATA.assign(x=DATA.x.mask(gaps))).design
    assert_same_products(design, np.where(gaps[:, None], np.nan, model.exog))


@pytest.mark.parametrize(
    ("extra", "lost"),
    [
        ("z", 0),
        ("I(2000 + age / 4) + I((2000 + age / 4) ** 2)", 0),
        ("I(x + 1e-9 * z)", 0),
        ("C(k // 6) + I(3 * x - 1)", 4),
        ("C(g, levels=list('abcdef'))", 5),
    ],
)
def test_triangular_factor_equals_householders(by_blocks, extra, lost):
    model, rng = cirls.glm(f"y ~ C(k) + g + x + {extra}", DATA), np.random.default_rng(2)
    root, last = np.exp(rng.normal(size=N) - 9 * (DATA.k == 0).to_numpy()), rng.normal(size=N)
    whole = np.column_stack([model.exog * root[:, None], last])
    norms = np.linalg.norm(whole, axis=0) + 1e-300
    expected = np.linalg.svd(whole / norms, compute_uv=False)
    assert model.df_model + 1 == model.exog.shape[1] - lost
    for design in (model._design, SparseMatrix(sparse.csr_array(model.exog))):
        factor = weighted_factor(design, root, last)
        assert not np.tril(factor, -1).any()
        unit = factor / norms
        assert_allclose(unit.T @ unit, (whole / norms).T @ (whole / norms), atol=1e-12)
        sizes = np.linalg.svd(unit, compute_uv=False)
        assert_allclose(np.r_[sizes, 0][: len(expected)], expected, rtol=1e-7, atol=1e-14)


def test_small_models_and_those_of_numbers_stay_dense():
    assert isinstance(cirls.glm("y ~ C(k) + g + x", DATA)._design, DenseMatrix)
    tall = pd.concat([DATA] * 30)
    assert isinstance(cirls.glm("y ~ x + z + w + b", tall)._design, DenseMatrix)
    assert isinstance(cirls.glm("y ~ C(k) + x", tall)._design, BlockMatrix)


def test_dropped_columns(by_blocks):
    dropped = ["Intercept", "g[T.c]", "x"]
    model = cirls.glm("y ~ C(k) + g + x + z", DATA, drop_cols=dropped)
    expected = smf.glm("y ~ C(k) + g + x + z", DATA, drop_cols=dropped).exog
    assert_same_products(model._design, expected)
    assert_array_equal(design_rows(model, DATA)[0], expected)
    assert (model.k_constant, model.df_model) == (0, expected.shape[1] - 1)


def test_infinite_value_is_named_by_its_column(by_blocks):
    data = DATA.assign(z=DATA.z.mask(DATA.index == 7, np.inf))
    with pytest.raises(ValueError, match="'z' of exog has infinite .* row 7"):
        cirls.glm("y ~ C(k) + x + z", data)


def test_exog_is_built_on_request_and_is_not_saved(by_blocks):
    model = cirls.glm("y ~ C(k) + g + x", DATA)
    size = len(pickle.dumps(model))
    assert model.exog is model.exog is model.data.exog
    assert_array_equal(model.data.orig_exog, smf.glm("y ~ C(k) + g + x", DATA).exog)
    assert len(pickle.dumps(model)) == size < model.exog.nbytes / 2
    with pytest.raises(ValueError, match="read-only"):
        model.exog[0, 0] = 2


def test_unconstrained_result_is_statsmodels(by_blocks):
    formula, options = "y ~ C(k) + g + x", {"family": POISSON, "exposure": DATA.w.to_numpy()}
    model = cirls.glm(formula, DATA, constraints=cirls.shape("k", "inc"), **options)
    ours, theirs = model.fit().uncons(), smf.glm(formula, DATA, **options).fit(tol=1e-12)
    for res in (ours, pickle.loads(pickle.dumps(ours)), ours.model.fit(tol=1e-12)):
        for name in ("params", "bse", "llf", "llnull", "resid_pearson"):
            assert_allclose(getattr(res, name), getattr(theirs, name), rtol=1e-5, err_msg=name)
        assert_allclose(res.predict(DATA[:9]), theirs.predict(DATA[:9]))
        assert_allclose(res.get_hat_matrix_diag(), theirs.get_hat_matrix_diag(), rtol=1e-5)
    ours.remove_data()
    assert ours.model.exog is None and model.exog.shape == theirs.model.exog.shape


def test_large_contrast_matrix_is_saved_without_its_zeros():
    data = DATA.assign(many=np.arange(N) % 400)
    formula = cirls.glm("y ~ C(many, Sum)", data).data.fitted_formula
    saved = pickle.dumps(formula)
    assert len(saved) < 8 * 400**2 / 10
    rows = pickle.loads(saved).apply(data[:400])[0].toarray()
    assert_array_equal(rows, np.c_[np.ones(400), np.r_[np.eye(399), -np.ones((1, 399))]])


X = smf.glm("y ~ C(k) + g + x", DATA).data.orig_exog
SPARSE_FORMS = {
    "csr_matrix": sparse.csr_matrix,
    "csc_array": sparse.csc_array,
    "coo_array": sparse.coo_array,
    "lil_matrix": sparse.lil_matrix,
    "frame": lambda X: X.astype(pd.SparseDtype(float, 0.0)),
    "mixed frame": lambda X: X.astype(
        {"Intercept": pd.SparseDtype(int, 1), "g[T.b]": "Sparse[bool]", "g[T.c]": "Sparse[float]"}
    ),
}


@pytest.mark.parametrize("form", SPARSE_FORMS)
def test_sparse_design_equals_statsmodels(form):
    exog = SPARSE_FORMS[form](pd.DataFrame(X) if "frame" in form else X.to_numpy())
    model = cirls.ConstrainedGLM(DATA.y.to_numpy(), exog, POISSON, exposure=DATA.w.to_numpy())
    theirs = sm.GLM(DATA.y.to_numpy(), X.to_numpy(), POISSON, exposure=DATA.w.to_numpy()).fit(
        tol=1e-12
    )
    res = model.fit()
    assert_allclose(res.params, theirs.params, atol=1e-8)
    assert_allclose(res.bse, theirs.bse, rtol=1e-5)
    assert_allclose(res.predict(exog), theirs.predict(X), rtol=1e-7)
    assert_allclose(model.predict(res.params, exog), theirs.predict(X), rtol=1e-7)
    assert model.exog_names[:2] == (list(X)[:2] if "frame" in form else ["const", "x1"])
    assert isinstance(model._design, SparseMatrix)
    assert isinstance(model._prediction_rows(exog).design, SparseMatrix)
    assert_same_products(model._design, X.to_numpy())


def test_bad_sparse_designs():
    values = X.to_numpy().copy()
    values[3, 2] = np.nan
    exog = sparse.csr_array(values)
    with pytest.raises(ValueError, match="Column 2 of exog has missing .* row 3"):
        cirls.ConstrainedGLM(DATA.y, exog)
    with pytest.raises(ValueError, match="must be numeric"):
        cirls.ConstrainedGLM(DATA.y, exog * 1j)
    res = cirls.ConstrainedGLM(DATA.y, exog, missing="drop").fit()
    assert_allclose(res.params, sm.OLS(DATA.y, values, missing="drop").fit().params)
    assert np.flatnonzero(np.isnan(res.predict(exog))).tolist() == [3]
    with pytest.raises(ValueError, match="but the model has 29 columns"):
        res.predict(exog[:, 1:])
    assert_array_equal(exog.toarray(), values)
