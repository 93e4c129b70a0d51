"""Every form of Cmat, lb and ub, and the words that are not shapes."""

import numpy as np
import pandas as pd
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse

import cirls_py as cirls

from ..words import expand, labels

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(60, 4)), columns=["y", "u", "v", "w"])
DATA["g"] = RNG.choice(["a", "b", "c"], 60)
FORMULA = "y ~ C(g) + u + v"
MODEL = cirls.glm(FORMULA, DATA)
UNIT = np.eye(5)
ONE, B, C, U, V = UNIT


def assert_rows(rows, C, lb=0, ub=inf):
    assert_array_equal(rows.C, C)
    assert_array_equal(rows.lb, np.broadcast_to(lb, len(C)))
    assert_array_equal(rows.ub, np.broadcast_to(ub, len(C)))


@pytest.mark.parametrize(
    "Cmat",
    [
        np.array([C - B]),
        C - B,
        [0, -1, 1, 0, 0],
        sparse.csr_matrix([C - B]),
        sparse.coo_array([C - B]),
        pd.DataFrame({"C(g)[T.c]": [1], "C(g)[T.b]": [-1]}),
        pd.DataFrame([C - B]),
        pd.Series({"C(g)[T.c]": 1, "C(g)[T.b]": -1}),
        {"C(g)": [[-1, 1]]},
        {"g": [-1, 1]},
        {"g": sparse.csr_array([[-1, 1]])},
        {"g": pd.DataFrame({"C(g)[T.c]": [1], "C(g)[T.b]": [-1]})},
        {("u", "C(g)"): [0, -1, 1]},
        {("C(g)[T.c]", "C(g)[T.b]"): [1, -1]},
    ],
)
def test_forms_of_a_matrix(Cmat):
    result = cirls.glm(FORMULA, DATA, Cmat=Cmat, lb=2).fit()
    assert_array_equal(result.Cmat, [C - B])
    assert (result.lb.tolist(), result.ub.tolist()) == ([2], [inf])
    assert_allclose(result.params @ (C - B), 2)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"Cmat": [U, V]}, ([U, V],)),
        ({"Cmat": [U, V], "lb": [1, -inf], "ub": [1, inf]}, ([U, V], [1, -inf], [1, inf])),
        ({"Cmat": [U, U, 0 * U], "ub": 3}, ([U, U, 0 * U], 0, 3)),
        ({"Cmat": [U], "lb": -1e20, "ub": 1e30}, ([U], -inf, inf)),
        ({"lb": {"g": [1, 2]}}, ([B, C], [1, 2])),
        ({"ub": {"u": 2}}, ([U], 0, 2)),
        ({"lb": {"g": -1}, "ub": {"C(g)": 0, "v": 4}}, ([B, C, V], [-1, -1, 0], [0, 0, 4])),
        ({"lb": -inf, "ub": {"u": 0}}, ([U], -inf, 0)),
        ({"Cmat": {"v": -1, "g": [1, 1]}, "lb": {"g": 3, "u": 1}}, ([-V, B + C, U], [0, 3, 1])),
        ({"Cmat": {"v": 1, "g": np.eye(2)}, "lb": [1, 2, 3]}, ([V, B, C], [1, 2, 3])),
        ({"Cmat": [U + V], "lb": {"u": 1}}, ([U + V, U], [0, 1])),
        ({"lb": {"g": pd.Series({"C(g)[T.c]": 2, "C(g)[T.b]": 1})}}, ([B, C], [1, 2])),
    ],
)
def test_bounds_and_their_defaults(given, expected):
    assert_rows(expand(MODEL, **given), *expected)


def test_labelled_rows_keep_their_labels_and_align_their_bounds():
    table = pd.DataFrame({"u": [1, 0], "v": [0, 1]}, index=["cap", "floor"])
    rows = expand(MODEL, Cmat=table, lb=pd.Series({"floor": 2, "cap": 1}))
    assert_rows(rows, [U, V], [1, 2])
    assert labels(rows) == ["cap", "floor"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"Cmat": np.eye(4)}, "4 columns; expected 5.*intercept"),
        ({"Cmat": np.zeros((1, 1, 5))}, "3 dimensions; expected 2"),
        ({"Cmat": [[1, 2], [3]]}, "rectangular"),
        ({"Cmat": "u >= 0"}, "constraints="),
        ({"Cmat": cirls.shape("u", "inc")}, "constraints="),
        ({"Cmat": {"g": [1, 1, 1]}}, r"Cmat\['g'\] has 3 columns; expected 2"),
        ({"Cmat": {"C(h)": [1, 1]}}, r"no term or coefficient 'C\(h\)'. Did you mean 'C\(g\)'"),
        ({"Cmat": {"g": [1, 1], "C(g)": [1, 0]}}, "same term"),
        ({"Cmat": {("u", "u"): [1, 1]}}, "each named once"),
        ({"Cmat": {("u", "v"): [1, 1]}, "lb": {("v", "u"): 1}}, "as Cmat does"),
        ({"Cmat": pd.DataFrame({"uu": [1]})}, "label 'uu'; expected coefficient names.*'u'"),
        ({"Cmat": pd.DataFrame([[1, 1]], columns=["u", "u"])}, "'u' twice"),
        ({"Cmat": pd.DataFrame({"u": [1, nan]})}, "NaN or infinity in row 1"),
        ({"Cmat": [U, nan * V]}, "NaN or infinity in row 1"),
        ({"Cmat": [U], "lb": nan}, "lb contains NaN"),
        ({"Cmat": [U, V], "lb": [0, 2], "ub": 1}, "Row 1 of Cmat has lb = 2 and ub = 1"),
        ({"Cmat": [U, V], "ub": [1, 2, 3]}, "ub has 3 values, but Cmat has 2 rows"),
        ({"Cmat": {"g": np.eye(2), "u": 1}, "lb": [1, 2]}, "lb has 2 values.* 3 rows"),
        ({"lb": {"g": [1, 2, 3]}}, "3 values, but the term 'g' has 2 rows"),
        ({"Cmat": [U], "ub": 0}, "Give lb as well"),
        ({"ub": {"u": -1}}, "Give lb as well"),
        ({"lb": 0}, "no Cmat was given"),
        ({"constraints": UNIT}, "A matrix goes in Cmat"),
        ({"constraints": cirls.roughness("g")}, "penalty="),
        ({"constraints": cirls.bounds("u", lb=1, ub=0)}, "lb = 1 and ub = 0"),
        ({"constraints": cirls.zerosum("u", "vv")}, "Did you mean 'v'"),
        ({"constraints": optimize.LinearConstraint([1, 1], 0)}, "2 columns; expected 5"),
        ({"constraints": optimize.Bounds([0, 0], [1, 1])}, "2 values.* 5 rows"),
        ({"constraints": optimize.NonlinearConstraint(sum, 0, 1)}, "NonlinearConstraint"),
    ],
)
def test_errors_say_what_was_given_and_expected(given, message):
    with pytest.raises(cirls.ConstraintError, match=message):
        cirls.glm(FORMULA, DATA, **given).fit()


@pytest.mark.parametrize(
    ("item", "expected"),
    [
        (cirls.bounds("g", "v", ub=0), ([B, C, V], -inf, 0)),
        (cirls.bounds("v", "u", lb=[1, 2]), ([V, U], [1, 2])),
        (cirls.zerosum("g", "u"), ([B + C + U], 0, 0)),
        (cirls.zerosum("g", ["u", "v"], group=True), ([B + C, U + V], 0, 0)),
        (cirls.simplex("u", "v"), ([U, V, U + V], [0, 0, 1], [inf, inf, 1])),
        (optimize.LinearConstraint([U, V], ub=[0, 1]), ([U, V], -inf, [0, 1])),
        (optimize.LinearConstraint(sparse.csr_array([U]), 1, 2), ([U], 1, 2)),
        (optimize.Bounds(ub=1), (UNIT, -inf, 1)),
        (optimize.Bounds(-np.arange(5), 9), (UNIT, -np.arange(5), 9)),
    ],
)
@pytest.mark.filterwarnings("ignore:zerosum")
def test_words(item, expected):
    assert_rows(expand(MODEL, item), *expected)


def test_items_follow_cmat_in_order_and_none_is_dropped():
    items = ["u >= 0", cirls.shape("u", "inc"), cirls.simplex("g"), cirls.bounds("v", ub=1)]
    rows = expand(MODEL, items, Cmat=[U, V - 2 * U])
    assert labels(rows) == [
        *("u >= 0", "v - 2*u >= 0", "u >= 0", "u increasing", "C(g)[T.b] >= 0", "C(g)[T.c] >= 0"),
        *("sum(g) == 1", "v <= 1"),
    ]


def test_array_models_use_statsmodels_names():
    X = np.column_stack([np.ones(60), DATA[["u", "v"]]])
    model = cirls.ConstrainedGLM(DATA.y.to_numpy(), X, lb={"x2": 1}, constraints="const == x1")
    assert_array_equal(model.fit().Cmat, [[0, 0, 1], [1, -1, 0]])


def test_bounds_equal_scipys_bounded_least_squares():
    X, y = DATA[["u", "v", "w"]], DATA.y + DATA.u - DATA.v
    result = cirls.ConstrainedGLM(y, X, constraints=cirls.bounds(X.columns, lb=0, ub=0.5)).fit()
    assert_allclose(result.params, optimize.lsq_linear(X, y, (0, 0.5), "bvls").x, atol=1e-10)


def test_inputs_are_copied():
    matrix, lower = np.array([U, V]), np.array([-1e30, 0.0])
    rows = expand(MODEL, Cmat=matrix, lb=lower)
    assert lower[0] == -1e30
    assert not np.shares_memory(rows.C, matrix)
