"""Shape regression against a general convex solver, closed forms and its own definitions."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from cirls_py import ConstraintError, shape_regression
from cirls_py._shape_regression import generation, line, problem

# Clarabel is asked for more digits than it can always certify; its values are still compared.
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

EVERY = [
    (tuple(filter(None, (direction, curvature))), lipschitz)
    for direction in ("", "inc", "dec")
    for curvature in ("", "cvx", "ccv")
    for lipschitz in (None, 1.0)
    if direction or curvature or lipschitz
]
# One of each set of combinations that reflections turn into each other.
DISTINCT = [case for case in EVERY if not {"dec", "cvx"} & set(case[0])]


def over(cases):
    names = ["-".join(shapes + ("lipschitz",) * bool(bound)) for shapes, bound in cases]
    return pytest.mark.parametrize(("shapes", "lipschitz"), cases, ids=names)


def signs(shapes):
    return ("inc" in shapes) - ("dec" in shapes), ("cvx" in shapes) - ("ccv" in shapes)


def sample(n, d, shapes=(), seed=0):
    """Noise about a function that has the shapes, so that the fit is not a constant."""
    rng = np.random.default_rng(seed)
    X = rng.random((n, d))
    direction, curvature = signs(shapes)
    mean = direction * X.sum(axis=1) + (curvature or 1) * np.sum((X - 0.5) ** 2, axis=1)
    return mean + 0.2 * rng.normal(size=n), X


def clarabel(y, X, shapes, lipschitz, weights):
    """Solve the full problem, with a constraint for every pair of rows."""
    direction, curvature = signs(shapes)
    i, j = np.nonzero(~np.eye(len(y), dtype=bool))
    step, values = X[j] - X[i], cp.Variable(len(y))
    rise, constraints = values[j] - values[i], []
    if curvature:
        slopes = cp.Variable(X.shape)
        constraints.append(curvature * (rise - cp.sum(cp.multiply(slopes[i], step), axis=1)) >= 0)
        if direction:
            constraints.append(direction * slopes >= 0)
        if lipschitz:
            constraints.append(cp.norm(slopes, axis=1) <= lipschitz)
    elif lipschitz:
        uphill = np.maximum(direction * step, 0) if direction else step
        constraints.append(rise <= lipschitz * np.linalg.norm(uphill, axis=1))
    else:
        ordered = np.all(direction * step >= 0, axis=1)
        if ordered.any():
            constraints.append(rise[ordered] >= 0)
    problem = cp.Problem(cp.Minimize(weights @ cp.square(values - y)), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return values.value


def assert_agrees(y, X, shapes, lipschitz, weights):
    fit = shape_regression(y, X, *shapes, lipschitz=lipschitz, weights=weights)
    expected = clarabel(y, X, shapes, lipschitz, weights)
    assert fit.converged
    assert_allclose(fit.fittedvalues, expected, rtol=0, atol=1e-5)
    assert fit.ssr == pytest.approx(weights @ (y - expected) ** 2, rel=1e-6)


@over(EVERY)
@pytest.mark.parametrize("d", [1, 2])
def test_agrees_with_clarabel(shapes, lipschitz, d):
    y, X = sample(60, d, shapes)
    assert_agrees(y, X, shapes, lipschitz, np.linspace(0.2, 3, 60))


DESIGNS = {
    "four variables": lambda X: X,
    "grid with ties": lambda X: np.floor(4 * X[:, :2]) / 4,
    "binary": lambda X: np.c_[X[:, 0], X[:, 1] > 0.5],
    "shares": lambda X: np.c_[X[:, 0], 1 - X[:, 0]],
    "with their sum": lambda X: np.c_[X[:, :2], X[:, :2].sum(axis=1)],
}


@over(DISTINCT)
@pytest.mark.parametrize("design", DESIGNS)
def test_agrees_with_clarabel_on_awkward_designs(shapes, lipschitz, design):
    y, X = sample(30, 4, shapes, seed=1)
    assert_agrees(y, DESIGNS[design](X), shapes, lipschitz, np.ones(30))


@over([*DISTINCT, (("ccv",), 1e3), (("inc", "ccv"), 1e-6)])
def test_points_on_a_line_fit_as_one_variable(shapes, lipschitz, monkeypatch):
    monkeypatch.setattr(problem, "_PAIRS_AT_ONCE", 5000)
    y, x = sample(150, 1, shapes)
    options = {"lipschitz": lipschitz, "weights": np.geomspace(1e-6, 1, 150)}
    assert_allclose(
        shape_regression(y, x * [0.6, 0.8], *shapes, **options).fittedvalues,
        shape_regression(y, x, *shapes, **options).fittedvalues,
        rtol=0,
        atol=1e-7,
    )


def test_closed_forms():
    def fitted(*arguments, **options):
        return shape_regression(*arguments, **options).fittedvalues

    assert_allclose(fitted([1, 3, 2, 4], [0, 1, 2, 3], "inc"), [1, 2.5, 2.5, 4])
    assert_allclose(fitted([3, 0, 3], [0, 1, 2], "ccv"), [2, 2, 2])
    assert_allclose(fitted([0, 9], [[0, 0], [3, 4]], lipschitz=1), [2, 7])
    assert_allclose(fitted([5, 1], [[0, 1], [1, 0]], "inc"), [5, 1])
    # The points are not ordered, but an increasing function can climb only along the first axis.
    assert_allclose(fitted([0, 9], [[0, 4], [3, 0]], "inc", lipschitz=1), [3, 6])


def test_an_outlier_lifts_a_cone():
    _, X = sample(200, 2)
    y = np.append(1e4, np.zeros(199))
    cone = -np.linalg.norm(X - X[0], axis=1)
    fit = shape_regression(y, X, lipschitz=1)
    assert_allclose(fit.fittedvalues, cone + np.mean(y - cone), rtol=0, atol=1e-6)


@pytest.mark.parametrize("shapes", [("cvx",), ("inc", "ccv")])
def test_a_plane_is_recovered_and_continued(shapes):
    _, X = sample(40, 2)
    fit = shape_regression(1 + X @ [2, 3], X, *shapes)
    assert_allclose(fit.predict([[5, -4], [0.5, 0.5]]), [-1, 3.5], atol=1e-6)


@over(EVERY)
@pytest.mark.parametrize("d", [1, 3])
def test_predictions_keep_the_shape_inside_and_outside_the_hull(shapes, lipschitz, d):
    y, X = sample(30, d, shapes)
    fit = shape_regression(y, X, *shapes, lipschitz=lipschitz)
    assert_allclose(fit.predict(X), fit.fittedvalues, rtol=0, atol=1e-12)
    rng = np.random.default_rng(1)
    a = X[rng.integers(30, size=2000)] + rng.choice([0, 0.1, 5], (2000, 1)) * rng.normal(size=d)
    step = rng.choice([0.01, 0.3, 5], (2000, 1)) * rng.normal(size=(2000, d))
    f, (direction, curvature) = fit.predict, signs(shapes)
    assert np.min(direction * (f(a + np.abs(step)) - f(a))) >= -1e-10
    assert np.min(curvature * (f(a + step) + f(a - step) - 2 * f(a))) >= -1e-10
    if lipschitz:
        assert np.all(np.abs(f(a + step) - f(a)) <= np.linalg.norm(step, axis=1) + 1e-10)


@over(DISTINCT)
@pytest.mark.parametrize("design", ["one", "binary", "shares"])
def test_units_and_row_order_do_not_matter(shapes, lipschitz, design):
    y, X = sample(30, 2, shapes)
    X = X[:, :1] if design == "one" else DESIGNS[design](X)
    units = 1e-7 if lipschitz else np.array([1e-170, 1e9])[: X.shape[1]]
    plain = shape_regression(y, X, *shapes, lipschitz=lipschitz)
    other = shape_regression(
        1e5 * y[::-1] + 7,
        (X[::-1] + 3) * units,
        *shapes,
        lipschitz=lipschitz and lipschitz * 1e12,
        weights=np.full(30, 1e-9),
    )
    new = np.vstack([X, 3 * X[::-1] - 1, X[:, ::-1] ** 2])
    assert_allclose((other.predict((new + 3) * units) - 7) / 1e5, plain.predict(new), atol=1e-6)


@over(DISTINCT)
@pytest.mark.parametrize("d", [1, 2])
def test_weights_count_rows_and_zero_drops_them(shapes, lipschitz, d):
    y, X = sample(30, d, shapes)
    counts = np.arange(30) % 3
    rows = np.repeat(np.arange(30), counts)
    weighted = shape_regression(
        np.where(counts, y, 1e200), X, *shapes, lipschitz=lipschitz, weights=counts
    )
    repeated = shape_regression(y[rows], X[rows], *shapes, lipschitz=lipschitz)
    assert_allclose(weighted.fittedvalues, repeated.predict(X), atol=1e-7)
    assert weighted.ssr == pytest.approx(repeated.ssr)


@pytest.mark.parametrize("shape", ["inc", "ccv"])
def test_rounding_does_not_break_ties(shape):
    y, X = sample(60, 2)
    k = np.floor(8 * X)
    exact = np.c_[k / 10, np.full(60, 0.3)]
    rounded = np.where(np.arange(60)[:, None] % 2, exact, np.c_[k * 0.1, np.full(60, 0.1 + 0.2)])
    assert np.any(rounded != exact, axis=0).all()
    fit = shape_regression(y, rounded, shape)
    expected = shape_regression(y, k, shape).fittedvalues
    assert_allclose(fit.fittedvalues, expected, atol=1e-7)
    assert_allclose(fit.predict(exact), expected, atol=1e-7)


def test_finely_spaced_values_stay_apart():
    y = np.arange(50.0)
    assert_allclose(shape_regression(y, 2e15 + y, "inc").fittedvalues, y, atol=1e-12)


@over(DISTINCT)
def test_degenerate_data(shapes, lipschitz):
    def fit(y, X):
        return shape_regression(y, X, *shapes, lipschitz=lipschitz)

    assert_array_equal(fit([4], [[1, 2]]).predict([9, 9]), [4])
    assert_allclose(fit([1, 2, 6], np.ones((3, 2))).fittedvalues, 3)
    assert_array_equal(fit([0.1] * 3, [1, 2, 3]).predict([-5, 7]), [0.1, 0.1])
    assert_allclose(fit([1, 2], [0, 2]).fittedvalues, [1, 2], atol=1e-7)
    assert_allclose(fit([1, 2], [[0, 0, 0], [1, 2, 3]]).fittedvalues, [1, 2], atol=1e-7)


@pytest.mark.parametrize("lipschitz", [0, 1e-200])
def test_no_slope_gives_the_mean(lipschitz):
    y, X = sample(10, 2)
    assert_allclose(shape_regression(y, X, "cvx", lipschitz=lipschitz).fittedvalues, y.mean())


def test_pandas_in_gives_pandas_out():
    y, X = sample(20, 2, ["inc"])
    frame = pd.DataFrame(X, columns=["a", "b"], index=np.arange(20)[::-1] * 2).assign(y=y)
    before = frame.copy()
    fit = shape_regression(frame["y"], frame[["a", "b"]], "inc")
    expected = pd.Series(shape_regression(y, X, "inc").fittedvalues, index=frame.index)
    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_series_equal(fit.fittedvalues, expected)
    pd.testing.assert_series_equal(fit.predict(), expected)
    pd.testing.assert_series_equal(fit.resid, y - expected)
    pd.testing.assert_series_equal(fit.predict(frame[["y", "b", "a"]][:3]), expected[:3])
    assert_allclose(fit.predict(frame[["b", "a"]].iloc[4]), expected.iloc[4])
    assert_allclose(fit.predict(frame[["y", "b", "a"]].iloc[4]), expected.iloc[4])
    assert isinstance(fit.predict(X), np.ndarray)
    assert fit.predict(frame[:0]).empty
    with pytest.raises(ValueError, match="lacks the model's columns 'b'"):
        fit.predict(frame[["a", "y"]])
    with pytest.raises(ValueError, match="must have 2 columns"):
        fit.predict(np.ones((4, 3)))
    with pytest.raises(ValueError, match="different indexes"):
        shape_regression(frame["y"].sort_index(), frame[["a", "b"]], "inc")


def test_a_fit_to_a_named_series_finds_its_column():
    frame = pd.DataFrame({"y": [1, 3, 2, 4], "x": pd.array([0, 1, 2, 3], dtype="Int64")})
    fit = shape_regression(frame["y"], frame["x"], "inc")
    assert_allclose(fit.predict(frame), [1, 2.5, 2.5, 4])
    assert_allclose(fit.predict(0.5), [1.75])


@pytest.mark.parametrize("shape", ["dec", "ccv"])
@pytest.mark.parametrize("d", [1, 2])
def test_results_pickle(shape, d):
    y, X = sample(20, d, [shape])
    fit = shape_regression(y, X, shape)
    copy = pickle.loads(pickle.dumps(fit))
    assert_array_equal(copy.predict(2 * X), fit.predict(2 * X))
    assert repr(copy) == repr(fit)


@pytest.mark.parametrize(("shape", "d"), [("inc", 2), ("cvx", 2), ("cvx", 1)])
def test_an_unfinished_fit_warns_and_keeps_the_shape(shape, d, monkeypatch):
    monkeypatch.setattr(generation, "_MAX_STEPS", 2)
    monkeypatch.setattr(line, "_MAX_ROUNDS", 2)
    y, X = sample(40, d, [shape])
    with pytest.warns(ConvergenceWarning, match="did not converge") as caught:
        fit = shape_regression(y, X, shape)
    assert not fit.converged
    assert caught[0].filename == __file__
    along = fit.predict(np.linspace(np.zeros(d), np.ones(d), 50))
    assert np.diff(along, 1 if shape == "inc" else 2).min() >= -1e-12


def test_close_rows_are_resolved_or_the_fit_warns():
    y, X = sample(12, 2, ["ccv"])
    # A concave function can fall as steeply as it likes to a corner of the hull.
    y[0], X[0], X[1] = -3, 0, 1e-5
    assert shape_regression(y, X, "ccv").fittedvalues[0] == pytest.approx(-3, abs=1e-7)
    for X[1] in 1e-9, 1e-10, 1e-11, 1e-12:
        with pytest.warns(ConvergenceWarning, match="round X"):
            shape_regression(y, X, "ccv")


def test_extreme_weights_warn():
    with pytest.warns(ConvergenceWarning, match="Set them to zero"):
        fit = shape_regression([1, 0, 2], [0, 1, 2], "ccv", weights=[1, 1e14, 1])
    assert not fit.converged


@pytest.mark.parametrize(
    ("shapes", "lipschitz", "message"),
    [
        ((), None, "Give a shape"),
        ((), np.inf, "Give a shape"),
        (("concave",), None, "Did you mean 'ccv'"),
        ((["inc", "ccv"],), None, "its own argument"),
        (("inc", "dec"), None, "only a constant"),
        (("cvx", "ccv"), None, "only a linear"),
        *[(("inc",), bound, "one number") for bound in (-1, np.nan, [1, 2], "1", True)],
    ],
)
def test_bad_shapes(shapes, lipschitz, message):
    with pytest.raises(ConstraintError, match=message):
        shape_regression([1, 2, 3], [1, 2, 3], *shapes, lipschitz=lipschitz)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": [1, np.nan, 3]}, "y contains NaN or infinity in row 1"),
        ({"y": np.ma.array([1, 2, 3], mask=[0, 1, 0])}, "y contains NaN or infinity in row 1"),
        ({"y": [1, 2]}, "each of the 3 rows"),
        ({"y": [1j, 2, 3]}, "real numbers"),
        ({"X": pd.DataFrame({"a": [1, 2, np.inf]})}, "Column 'a' of X contains NaN or infinity"),
        ({"X": pd.DataFrame({"g": list("abc")})}, "Column 'g' of X must be numeric"),
        ({"X": pd.Series(pd.date_range("2020", periods=3))}, "real numbers"),
        ({"X": pd.DataFrame(np.ones((3, 2)), columns=["a", "a"])}, "more than one column"),
        ({"X": np.ones((3, 2, 2))}, "one or two dimensions"),
        ({"X": np.ones((3, 0))}, "at least one row and column"),
        ({"weights": [1, -1, 1]}, "not be negative"),
        ({"weights": [0, 0, 0]}, "all zero"),
        ({"weights": [1, 1]}, "each of the 3 rows"),
    ],
)
def test_bad_data(change, message):
    given = {"y": [1, 2, 3], "X": [1, 2, 3], "weights": None} | change
    with pytest.raises(ValueError, match=message):
        shape_regression(given["y"], given["X"], "inc", weights=given["weights"])


def test_a_fit_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match="over the limit.*Round X"):
        shape_regression(*sample(20_000, 2), "ccv")
