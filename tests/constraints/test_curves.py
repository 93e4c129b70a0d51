"""Shapes of splines, polynomials and transforms, checked on predictions over a fine grid."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.optimize import nnls

import cirls_py as cirls
from cirls_py import shape

from ..words import ENGINE, expand

SIGNS = {
    "pos": (0, 1),
    "neg": (0, -1),
    "inc": (1, 1),
    "dec": (1, -1),
    "cvx": (2, 1),
    "ccv": (2, -1),
}


def wavy(rng, low=1.0, high=9.0, n=160):
    """Return data that break every shape."""
    t = np.r_[0, 1, rng.random(n - 2)]
    data = pd.DataFrame({"x": low + (high - low) * t, "z": rng.uniform(-1, 2, n)})
    data["g"] = rng.choice(["a", "b", "c"], n)
    wave = np.sin(rng.uniform(5, 12) * t + rng.uniform(0, 6)) + rng.normal() * t
    return data.assign(y=wave * (1 + data.z * (data.g != "b")) + rng.normal(0, 0.3, n))


def grid(data, on=None, **others):
    low, high = on or (None, None)
    x = np.linspace(
        data.x.min() if low is None else low, data.x.max() if high is None else high, 2000
    )
    return pd.DataFrame({"x": x, "z": 0.0, "g": "a"} | others)


def assert_shaped(result, data, item, **others):
    curve = np.asarray(result.predict(grid(data, item.on, **others)))
    start = np.asarray(result.predict(grid(data, **others).head(1)))
    for word in item.shapes:
        order, sign = SIGNS[word]
        # A second difference on this grid is of the order of 1e-6.
        assert (sign * np.diff(curve - start, order)).min() > -1e-10, (word, item.on)


def random_basis(rng, low, high):
    knots = (low + (high - low) * np.sort(rng.choice(np.arange(2, 19), 3, False)) / 20).tolist()
    degree, middle = rng.integers(1, 6), (low + high) / 2
    return rng.choice(
        [
            f"bs(x, knots={knots}, degree={degree})",
            f"bs(x, df={degree + rng.integers(1, 6)}, degree={degree})",
            f"bs(x, knots={[knots[0], *knots]})",
            f"cr(x, knots={knots}, constraints='center')",
            f"cr(x, df={rng.integers(3, 8)}, constraints='center')",
            " + ".join(f"I((x - {middle})**{p})" for p in range(1, degree + 2)),
        ]
    )


@pytest.mark.parametrize("seed", range(45))
def test_random_bases_and_shapes(seed):
    rng = np.random.default_rng(seed)
    low, span = rng.choice([-3, 0, 1900]), 10 ** rng.uniform(-1, 2)
    data = wavy(rng, low, low + span)
    words = [
        ["inc"],
        ["dec"],
        ["cvx"],
        ["ccv"],
        ["pos"],
        ["neg", "cvx"],
        ["inc", "ccv"],
        ["dec", "ccv"],
    ]
    on = (low + span * rng.uniform(0, 0.1), low + span * rng.uniform(0.7, 1))
    item = shape("x", *words[rng.integers(len(words))], on=on if seed % 3 == 0 else None)
    result = cirls.glm(
        f"y ~ {random_basis(rng, low, low + span)} + z", data, constraints=item
    ).fit()
    assert_shaped(result, data, item)
    assert cirls.check_cmat(result.Cmat, result.lb, result.ub).redundant.size == 0


@pytest.mark.parametrize(
    "terms",
    [
        "np.log(x)",
        "I(1 / x)",
        "np.exp(-x / 3)",
        "np.sqrt(x) + I(np.sqrt(x)**2)",
        "np.log(x) + I(np.log(x)**2)",
        "bs(np.log(x), df=5)",
        "bs(I(1 / x), df=5)",
        "cr(np.log10(20 - x), df=4, constraints='center')",
        "bs(10 - 2*x, df=5)",
        "bs(x, df=5, lower_bound=0, upper_bound=9.5)",
        "0 + cr(x, df=5)",
        "x + x:I(x**2)",
        "center(x) + I(standardize(x)**2)",
        "x + np.maximum(x - 4, 0) + np.abs(x - 6)",
        "x + I((x > 5) * (x - 5)**2)",
        *(["poly(x, 3)"] if ENGINE == "formulaic" else []),
    ],
)
def test_transforms(terms):
    data = wavy(np.random.default_rng(1))
    for word in ("inc", "dec", "cvx", "ccv"):
        item = shape("x", word)
        # Each shape is tried on data that break it and on data that have it.
        order, sign = SIGNS[word]
        for y in (data.y, sign * (data.x - 3 * order + 3) ** order):
            result = cirls.glm(f"y ~ {terms}", data.assign(y=y), constraints=item).fit()
            assert_shaped(result, data, item)
        assert np.ptp(result.fittedvalues) > 0.01 or " + " not in terms


@pytest.mark.parametrize("terms", ["bs(x, df=4, degree=0)", "x + I(1.0 * (x > 5))"])
def test_steps(terms):
    data, item = wavy(np.random.default_rng(2)), shape("x", "inc")
    data["y"] += data.x / 2 - 2 * (data.x > 5)
    result = cirls.glm(f"y ~ {terms}", data, constraints=item).fit()
    assert_shaped(result, data, item)
    assert np.ptp(result.fittedvalues) > 0.5


@pytest.mark.parametrize(
    ("terms", "word", "knots", "free"),
    [
        ("x + I(x**2)", "inc", [], slice(None)),
        ("x + I(x**2) + I(x**3)", "cvx", [], slice(None)),
        ("bs(x, knots=[3, 5, 7], degree=2)", "dec", [3, 5, 7], slice(None)),
        ("bs(x, knots=[3, 5, 7])", "cvx", [3, 5, 7], slice(None)),
        ("cr(x, knots=[3, 5, 7], constraints='center')", "ccv", [3, 5, 7], slice(1, -1)),
    ],
)
def test_nothing_more_is_asked_of_a_piecewise_linear_derivative(terms, word, knots, free):
    # Such a derivative has a sign just when it is a sum of hat functions with that sign.
    data, (order, sign) = wavy(np.random.default_rng(3)), SIGNS[word]
    data["y"] += sign * (data.x / 4) ** order
    hats = BSpline([1, 1, *knots, 9, 9], np.eye(len(knots) + 2)[:, free], 1)
    powers = np.vander(data.x, order)
    basis = np.column_stack([powers, -powers, sign * hats.antiderivative(order)(data.x)])
    result = cirls.glm(f"y ~ {terms}", data, constraints=shape("x", word)).fit()
    assert_allclose(result.fittedvalues, basis @ nnls(basis, data.y)[0], atol=1e-7)


@pytest.mark.parametrize("name", ["x", "bs(x, df=6)", "bs(x,df=6)"])
def test_by_variable_or_by_term(name):
    model = cirls.glm("y ~ bs(x, df=6)", wavy(np.random.default_rng(4)))
    assert_allclose(expand(model, shape(name, "inc")).C[:, 1:], np.diff(np.eye(7), axis=0)[:, 1:])


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, df=4) * g",
        "g + C(g, Sum):bs(x, df=4)",
        "bs(x, df=4) * z",
        "(x + I(x**2)) * (z + I(z**2))",
        "cr(x, df=3, constraints='center') * bs(z, df=3)",
        "g * z * (x + I(x**2))",
        "(x + I(x**2)) * np.sin(z)",
    ],
)
def test_interactions(terms):
    data, item = wavy(np.random.default_rng(5), n=300), shape("x", "inc", "ccv")
    data["y"] += np.log(data.x) * data.z
    result = cirls.glm(f"y ~ {terms}", data, constraints=item).fit()
    for z in np.linspace(data.z.min(), data.z.max(), 5) if "z" in terms else [0.0]:
        for g in "abc" if "g" in terms else "a":
            assert_shaped(result, data, item, z=z, g=g)
    assert result.predict(grid(data, z=1.5)).std() > 0.05


@pytest.mark.parametrize(
    ("truth", "pieces"),
    [
        (lambda x: (x - 4) ** 2 / 10, [("dec", None, 4), ("inc", 4, None)]),
        (lambda x: -np.abs(x - 6), [("inc", None, 6), ("dec", 6, None)]),
        (lambda x: np.tanh(x - 5), [("inc", None, None), ("cvx", None, 5), ("ccv", 5, None)]),
        (
            lambda x: np.exp(-((x - 5) ** 2) / 2),
            [("cvx", None, 4), ("ccv", 4, 6), ("cvx", 6, None)],
        ),
    ],
    ids=["U", "peak", "S", "bell"],
)
def test_shapes_on_ranges(truth, pieces):
    rng = np.random.default_rng(6)
    data = wavy(rng, n=400)
    data["y"] = truth(data.x) + rng.normal(0, 0.2, 400)
    items = [shape("x", word, on=(low, high)) for word, low, high in pieces]
    result = cirls.glm("y ~ bs(x, df=12)", data, constraints=items).fit()
    for item in items:
        assert_shaped(result, data, item)
    assert np.std(result.fittedvalues - truth(data.x)) < 0.06
    assert cirls.check_cmat(result.Cmat, result.lb, result.ub).redundant.size == 0


@pytest.mark.parametrize("degree", [3, 4, 5])
def test_a_turn_is_one_equality_however_near_a_knot(degree):
    data = wavy(np.random.default_rng(6))
    model = cirls.glm(f"y ~ bs(x, knots=[3, 5, 7], degree={degree})", data)
    for turn in 5 + np.array([-1e-2, -1e-3, -1e-4, -1e-5, -1e-9, 0, 1e-6, 3e-5, 0.02]):
        for first, second in [("inc", "dec"), ("cvx", "ccv")]:
            items = [shape("x", first, on=(None, turn)), shape("x", second, on=(turn, None))]
            assert expand(model, items).is_equality.sum() == 1, items


def test_uncentred_cubic_in_calendar_year():
    data, item = wavy(np.random.default_rng(7), 1950, 2020), shape("x", "inc", "ccv")
    data["y"] += 3 * np.sqrt((data.x - 1950) / 70)
    raw, centred = (
        cirls.glm(f"y ~ I({x}) + I({x}**2) + I({x}**3)", data, constraints=item).fit()
        for x in ("x", "(x - 1985)")
    )
    assert_allclose(raw.fittedvalues, centred.fittedvalues, atol=1e-6)


def test_a_spline_that_holds_the_constant_is_positive_itself():
    data = wavy(np.random.default_rng(8))
    formula = "y ~ 0 + bs(x, df=7, include_intercept=True)"
    assert_allclose(expand(cirls.glm(formula, data), shape("x", "pos")).C, np.eye(7))


def test_missing_values_and_a_saved_model():
    data, item = wavy(np.random.default_rng(9)), shape("x", "dec")
    data.loc[5:20, "x"] = np.nan
    knots = [3, 6]  # noqa: F841
    result = cirls.glm("y ~ bs(x, knots=knots) * g", data, constraints=item).fit()
    assert_shaped(result, data, item, g="c")
    assert_allclose(expand(pickle.loads(pickle.dumps(result.model)), item).C, result.Cmat)


def test_shapes_hold_on_the_link_scale_in_the_anes_data():
    data = sm.datasets.anes96.load_pandas().data
    result = cirls.glm(
        "vote ~ C(income) + bs(selfLR, df=4) + age + educ",
        data,
        family=sm.families.Binomial(),
        constraints=[shape("income", "inc"), shape("selfLR", "inc"), "age >= 0"],
    ).fit()
    for name, values in [("income", np.arange(1.0, 25)), ("selfLR", np.linspace(1, 7, 2000))]:
        new = pd.DataFrame({"income": 9.0, "selfLR": 4.0, "age": 40.0, "educ": 3.0, name: values})
        rises = np.diff(result.predict(new))
        assert rises.min() > -1e-12 and rises.sum() > 0.1
