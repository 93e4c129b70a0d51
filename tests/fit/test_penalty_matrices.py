"""The matrices behind `penalty=` and `roughness`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

import cirls_py as cirls
from cirls_py import roughness
from cirls_py._constraints import ModelTerms, build_penalties

from ..data import design_rows
from ..helpers import penalty_matrix
from ..shapes import differences

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": np.r_[1, np.sort(RNG.uniform(1, 9, 38)), 9], "k": np.arange(40) % 5})
DATA["g"], DATA["y"] = RNG.choice(["a", "b"], 40), np.sin(DATA.x) + RNG.normal(0, 0.3, 40)


def matrix(model, penalty):
    return penalty_matrix(model.formula, DATA, penalty)


def integrated(model, **others):
    """Integrate the products of the columns' second differences over a fine grid."""
    x, step = np.linspace(1, 9, 8001, retstep=True)
    bend = np.diff(design_rows(model, {"x": x} | others)[0], 2, axis=0) / step**2
    weights = np.r_[1.5, np.ones(len(bend) - 2), 1.5] * step
    return bend.T * weights @ bend


@pytest.mark.parametrize(
    "terms",
    ["bs(x, df=7)", "bs(x, df=8, degree=5)", "0 + cr(x, df=6)", "x + I(x**3)", "bs(3*x, df=5)"],
)
def test_roughness_is_the_integrated_squared_second_derivative(terms):
    model = cirls.glm(f"y ~ {terms}", DATA)
    expected = 2.5 * integrated(model)
    assert_allclose(matrix(model, roughness("x", 2.5)), expected, atol=1e-5 * expected.max())


def test_curves_by_level_are_each_penalised():
    model = cirls.glm("y ~ g * bs(x, df=5)", DATA)
    expected = integrated(model, g="a") + integrated(model, g="b")
    assert_allclose(matrix(model, roughness("x", 1)), expected, atol=1e-5 * expected.max())


@pytest.mark.parametrize("term", ["C(k)", "0 + C(k)", "C(k, Sum)", "C(k, Helmert)", "C(k, Poly)"])
def test_roughness_of_a_factor_under_any_coding(term):
    model = cirls.glm(f"y ~ {term}", DATA)
    bends = differences(5, 2) @ model.exog[:5]
    assert_allclose(matrix(model, roughness("k", 1)), bends.T @ bends, atol=1e-12)


def test_blocks_add_and_keep_their_own_lam():
    model = cirls.ConstrainedGLM(DATA.y, np.random.default_rng(1).normal(size=(40, 4)))
    items = [roughness(["x1", "x2", "x3"]), roughness(["x4", "x2", "x3"], 3)]
    first, second = build_penalties(model._terms(), items).penalties
    assert (first.root.tolist(), first.lam) == ([[1, -2, 1, 0]], None)
    assert (second.root.tolist(), second.lam) == ([[0, -2, 1, 1]], 3)


@pytest.mark.parametrize("lam", [1e-3, 0.3, 100])
@pytest.mark.parametrize("terms", ["0 + cr(x, knots=inner)", "bs(x, knots=inner)"])
def test_a_knot_at_each_point_gives_the_smoothing_spline(terms, lam):
    inner, weights = DATA.x.to_numpy()[1:-1], np.linspace(0.5, 2, 40)  # noqa: F841
    model = cirls.glm(f"y ~ {terms}", DATA, var_weights=weights, penalty=roughness("x", lam))
    x = np.linspace(1, 9, 200)
    expected = make_smoothing_spline(DATA.x, DATA.y, weights, lam)(x)
    assert_allclose(model.fit().predict(pd.DataFrame({"x": x})), expected, atol=1e-6)


def test_a_given_matrix_keeps_its_rank_and_its_small_entries():
    root = np.random.default_rng(2).normal(size=(2, 4)) * [0, 1e-8, 1, 1e8]
    (block,) = build_penalties(ModelTerms(list("abcd")), root.T @ root).penalties
    assert len(block.root) == 2
    assert_allclose(block.root.T @ block.root, root.T @ root, rtol=1e-10)


def test_a_labelled_matrix_is_placed_by_name():
    table = pd.DataFrame([[1, 2], [3, 1]], index=["k", "x"], columns=["x", "k"])
    found = matrix(cirls.glm("y ~ x + k", DATA), table)
    assert_allclose(found, [[0, 0, 0], [0, 3, 1], [0, 1, 2]], atol=1e-12)


@pytest.mark.parametrize(
    ("terms", "penalty", "message"),
    [
        ("x", np.eye(3), "3 columns; expected 2"),
        ("x", [1, 1], "1 x 2; expected 2 x 2"),
        ("x", 0.5, "expected a 2 x 2 matrix"),
        ("x", [[1, 1], [0, 1]], "not symmetric"),
        ("x", [[1, 2], [2, 1]], "not positive semi-definite"),
        ("x", [[1, 0], [0, np.nan]], "NaN"),
        ("x", "x", "cirls.roughness"),
        ("x", cirls.shape("x", "inc"), "cirls.roughness"),
        ("x", roughness("x"), "no roughness"),
        ("bs(x, df=4, degree=1)", roughness("x"), "has corners"),
        ("g", roughness("g"), "no known order"),
    ],
)
def test_errors(terms, penalty, message):
    with pytest.raises(cirls.ConstraintError, match=message):
        cirls.glm(f"y ~ {terms}", DATA, penalty=penalty).fit()
