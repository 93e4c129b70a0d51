"""Shapes of factors and blocks, R's answers, and the shapes that are refused."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression, nnls

import cirls_py as cirls
from cirls_py import shape

from ..shapes import differences
from ..words import expand, labels

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "shapes.json").read_text())
RNG = np.random.default_rng(0)
N = 150
DATA = pd.DataFrame({"x": RNG.uniform(1, 9, N), "z": RNG.uniform(-1, 2, N)})
DATA["k"] = RNG.choice([1, 2, 4, 8, 9], N)
DATA["h"] = RNG.choice(["p", "q"], N)
DATA["dose"] = RNG.choice(["low", "medium", "high"], N)
DATA["y"] = np.sin(DATA.k) + np.cos(DATA.x) + RNG.normal(size=N)
DOSES = ["low", "medium", "high"]


def fit(formula, *items, data=DATA, **options):
    return cirls.glm(formula, data, constraints=list(items), **options).fit()


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: case["name"])
def test_r_reference(case):
    family = {"gaussian": sm.families.Gaussian, "poisson": sm.families.Poisson}[case["family"]]()
    item = shape(case["variable"], *case["shapes"])
    result = fit(case["formula"], item, data=pd.DataFrame(REFERENCE["data"]), family=family)
    assert_allclose(result.fittedvalues, case["expect"]["fittedvalues"], rtol=0, atol=1e-5)
    assert_allclose(result.deviance, case["expect"]["deviance"], rtol=1e-7)
    assert cirls.check_cmat(result.Cmat, result.lb, result.ub).redundant.size == 0


@pytest.mark.parametrize("seed", range(6))
def test_monotone_factor_is_isotonic_regression(seed):
    rng = np.random.default_rng(seed)
    x, w, rising = rng.integers(0, 40, 100) / 4, rng.uniform(0.2, 3, 100), seed % 2 == 0
    data = pd.DataFrame({"x": x, "y": rng.normal(size=100) + x / (5 if rising else -5)})
    result = fit("y ~ C(x)", shape("x", "inc" if rising else "dec"), data=data, var_weights=w)
    tie = np.unique(x, return_inverse=True)[1]
    total = np.bincount(tie, w)
    pooled = isotonic_regression(
        np.bincount(tie, w * data.y) / total, weights=total, increasing=rising
    )
    assert_allclose(result.fittedvalues, pooled.x[tie], atol=1e-9)


@pytest.mark.parametrize("shapes", [["inc"], ["dec", "cvx"], ["ccv"], ["pos"]], ids="-".join)
def test_fit_does_not_depend_on_coding(shapes):
    expected = fit("y ~ C(k) + x", shape("k", *shapes)).fittedvalues
    assert np.abs(expected - fit("y ~ C(k) + x").fittedvalues).max() > 0.01
    codings = ["Treatment(4)", "Sum", "Helmert", "Diff", "Poly", "levels=[8, 1, 9, 2, 4]"]
    for term in [*(f"C(k, {coding})" for coding in codings), "0 + C(k)"]:
        for name in ("k", term.removeprefix("0 + ")):
            result = fit(f"y ~ {term} + x", shape(name, *shapes))
            assert_allclose(result.fittedvalues, expected, atol=1e-8, err_msg=term)


def test_numeric_levels_keep_their_spacing():
    # A convex function of k is a line plus non-negative hinges at the inner levels.
    line = np.column_stack([np.ones(N), DATA.k])
    basis = np.column_stack([line, -line, *(np.maximum(DATA.k - at, 0) for at in (2, 4, 8))])
    expected = basis @ nnls(basis, DATA.y)[0]
    assert_allclose(fit("y ~ C(k)", shape("k", "cvx")).fittedvalues, expected, atol=1e-8)


@pytest.mark.parametrize("column", [DATA.dose, pd.Categorical(DATA.dose)])
@pytest.mark.parametrize("term", ["dose", "C(dose)"])
def test_text_levels_need_an_order(column, term):
    with pytest.raises(cirls.ConstraintError, match=r"ordered=True.*levels=\["):
        fit(f"y ~ {term}", shape("dose", "inc"), data=DATA.assign(dose=column))


def test_ways_to_give_an_order():
    rank = DATA.dose.map(DOSES.index)
    data = DATA.assign(y=DATA.y + (rank > 0) - 0.5 * (rank > 1), rank=rank)
    data["ordered"] = pd.Categorical(data.dose, DOSES, ordered=True)
    data["binned"] = pd.cut(rank, [-1, 0, 1, 2])
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rank, "D")
    expected = fit("y ~ C(rank)", shape("rank", "inc"), data=data).fittedvalues
    for name, term in [
        ("ordered", "ordered"),
        ("ordered", "C(ordered, Treatment('high'))"),
        ("binned", "binned"),
        ("day", "C(day)"),
        ("dose", f"C(dose, levels={DOSES})"),
        ("dose", "C(dose, Sum, levels=DOSES)"),
    ]:
        result = fit(f"y ~ {term}", shape(name, "inc"), data=data)
        assert_allclose(result.fittedvalues, expected, atol=1e-9, err_msg=term)


def test_ranges_of_levels():
    model = cirls.glm("y ~ 0 + C(k)", DATA)
    rows = expand(model, [shape("k", "inc", on=(None, 4)), shape("k", "dec", on=(4, 8.5))])
    assert_array_equal(rows.C, differences(5)[:3] * [[1], [1], [-1]])
    assert labels(rows)[1:] == ["k increasing from 2 to 4", "k decreasing from 4 to 8"]
    model = cirls.glm("y ~ C(dose, levels=DOSES)", DATA)
    assert expand(model, shape("dose", "dec", on=("medium", None))).C.tolist() == [[0, 1, -1]]


def test_opposite_shapes_on_a_range_make_it_flat():
    rows = expand(cirls.glm("y ~ 0 + C(k)", DATA), shape("k", "inc", "dec", on=(4, None)))
    assert_array_equal(np.abs(rows.C), np.abs(differences(5)[2:]))
    assert rows.is_equality.all()


def test_a_plateau_is_not_warned_of():
    items = [shape("k", "inc"), shape("k", "dec", on=(4, None))]
    rows = expand(cirls.glm("y ~ C(k)", DATA), items)
    assert rows.is_equality.tolist() == [False, False, True, True]


def test_implied_rows_are_left_out():
    rows = expand(cirls.glm("y ~ C(k)", DATA), [shape("k", "pos", "inc"), shape("k", "ccv")])
    assert len(rows) == 4
    assert cirls.check_cmat(rows.C).redundant.size == 0


def test_reduction_keeps_the_same_set():
    rng, model = np.random.default_rng(2), cirls.glm("y ~ C(k) + x", DATA)
    ranges, compared = [None, None, (None, 4), (2, 8), (4, None)], 0
    for _ in range(60):
        words = rng.choice(["pos", "neg", "inc", "dec", "cvx", "ccv"], 3)
        items = [shape("k", str(word), on=ranges[rng.integers(5)]) for word in words]
        every = np.vstack([expand(model, item).C for item in items])
        with warnings.catch_warnings(action="ignore"):
            try:
                rows = expand(model, items)
            except cirls.ConstraintError:
                continue
        compared += 1
        generators = np.vstack([rows.C, -rows.C[rows.is_equality]])
        for these, others in [(every, generators), (generators, every)]:
            assert max(nnls(others.T, row)[1] for row in these) < 1e-9, items
        assert cirls.check_cmat(rows.C, rows.lb, rows.ub).redundant.size == 0
    assert compared > 30


def test_many_levels():
    data = pd.DataFrame({"k": np.arange(400), "y": 0.0})
    rows = expand(cirls.glm("y ~ C(k)", data), shape("k", "pos", "inc", "ccv"))
    assert labels(rows)[:2] == ["k increasing from 398 to 399", "k concave at 1"]
    assert len(rows) == 399


@pytest.mark.parametrize(("word", "sign"), [("pos", 1), ("inc", 1), ("neg", -1), ("dec", -1)])
def test_one_column_gets_a_sign(word, sign):
    models = [cirls.glm("y ~ x + z", DATA), cirls.ConstrainedGLM(DATA.y, DATA[["k", "x", "z"]])]
    for names in [*models, ["k", "x", "z"]]:
        rows = expand(names, shape("z", word))
        assert rows.C.tolist() == [[0, 0, sign]]
        assert rows.label(0) in ("z positive", "z negative", "z increasing", "z decreasing")


@pytest.mark.parametrize(("word", "order"), [("pos", 0), ("inc", 1), ("cvx", 2)])
def test_blocks_of_columns(word, order):
    lags = np.random.default_rng(1).normal(size=(N, 5))
    expected = np.column_stack([np.zeros(5 - order), differences(5, order) / max(order, 1)])
    assert_array_equal(expand(cirls.glm("y ~ lags", DATA), shape("lags", word)).C, expected)
    model = cirls.ConstrainedGLM(DATA.y, sm.add_constant(lags))
    names = [f"x{j}" for j in range(1, 6)]
    assert_array_equal(expand(model, shape(names, word)).C, expected)
    assert_array_equal(expand(model, shape(names, word, on=(1, None))).C, expected[1:])


@pytest.mark.parametrize("formula", ["y ~ C(k) * h", "y ~ C(h, Sum) / C(k)", "y ~ 0 + C(k):h"])
def test_factor_is_shaped_at_each_level_of_another(formula):
    result = fit(formula, shape("k", "inc"))
    for _, part in DATA.groupby("h"):
        cells = part.groupby("k").y
        pooled = isotonic_regression(cells.mean(), weights=cells.size()).x
        assert_allclose(result.predict(part), pooled[cells.ngroup()], atol=1e-9)


def test_warped_plane():
    rows = expand(cirls.glm("y ~ x * z", DATA), [shape("x", "inc"), shape("z", "dec")])
    x, z = (DATA[name].agg(["min", "max"]) for name in "xz")
    expected = np.array([*([0, 1, 0, at] for at in z), *([0, 0, -1, -at] for at in x)])
    assert_allclose(rows.C, expected / np.abs(expected).max(axis=1, keepdims=True))
    assert labels(rows)[0] == f"x increasing where z = {z.min():.4g}"


def test_range_is_that_of_the_rows_in_use():
    data = DATA.assign(y=DATA.y.where(DATA.x < 6)).set_axis(np.arange(N) // 2)
    item, formula = shape("x", "inc"), "y ~ x + I(x**2)"
    expected = fit(formula, item, data=data.dropna()).Cmat
    assert_allclose(fit(formula, item, data=data).Cmat, expected)
    assert_allclose(fit(formula, item, var_weights=1.0 * (DATA.x < 6)).Cmat, expected)


@pytest.mark.parametrize(
    ("terms", "item", "message"),
    [
        ("x", shape("x", "cvx"), "straight"),
        ("h", shape("h", "inc"), "no known order"),
        ("C(k)", shape("k", "inc", "dec"), "only if the effect of k is flat"),
        ("C(k)", shape("k", "pos", "dec"), "flat"),
        ("C(k)", shape("k", "cvx", on=(1, 2)), "at least 3 levels"),
        ("C(k)", shape("k", "inc", on=(4, 2)), "is empty"),
        ("C(k)", shape("k", "inc", on=("a", None)), "expected None or a level"),
        ("x", [shape("x", "inc", on=(1, 4)), shape("x", "dec", on=(5, 9))], "flat"),
        ("np.log(x)", shape("x", "inc", "cvx"), "flat"),
        ("bs(x, df=5)", shape("x", "inc", on=(20, 30)), "outside the range of x"),
        ("bs(x, df=5)", shape("x", "inc", on=("a", 3)), "must hold numbers"),
        ("bs(x, df=5)", shape("xx", "inc"), "Did you mean 'x'"),
        ("bs(x, df=3, degree=0)", shape("x", "cvx"), "has jumps"),
        ("np.sin(x)", shape("x", "inc"), "flat"),
        ("I(1 / z)", shape("z", "inc"), "flat"),
        ("np.log(z**2)", shape("z", "inc"), "flat"),
        ("np.tanh(z)", shape("z", "cvx"), "flat"),
        ("cc(x, df=4)", shape("x", "inc"), "flat"),
        ("x + I(x * z)", shape("x", "inc"), "several variables"),
        ("x * z", shape("x:z", "inc"), "Name a variable, such as 'x' or 'z'"),
    ],
)
def test_shapes_that_cannot_be_taken(terms, item, message):
    with pytest.raises(cirls.ConstraintError, match=message):
        fit(f"y ~ {terms}", item)


def test_a_function_is_known_by_identity_not_by_name():
    log = np.sin  # noqa: F841
    with pytest.raises(cirls.ConstraintError, match="flat"):
        cirls.glm("y ~ log(x)", DATA, constraints=shape("x", "inc")).fit()
    ln = np.log  # noqa: F841
    assert expand(cirls.glm("y ~ ln(x)", DATA), shape("x", "inc")).C.tolist() == [[0, 1]]


def test_a_shape_that_only_a_straight_stretch_can_meet_is_reported():
    items = shape("x", "cvx", on=(None, 4)), shape("x", "ccv", on=(4, None))
    with pytest.raises(cirls.ConstraintError, match="Add a knot"):
        fit("y ~ x + I(x**2)", *items)
    with pytest.warns(UserWarning, match="Add a knot"):
        fit("y ~ x + I(x**2)", *items, shape("x", "inc"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: shape("x"), "needs one or more"),
        (lambda: shape("x", "increasing"), "Did you mean 'inc'"),
        (lambda: shape("x", ["inc", "ccv"]), "each as an argument"),
        (lambda: shape("x", "inc", on=3), "not a range"),
        (lambda: shape("x", "inc", on=(np.nan, 1)), "not a range"),
        (lambda: shape(3, "inc"), "expected a name"),
        (lambda: cirls.zerosum(), "at least one term"),
        (lambda: cirls.roughness("x", -1), "finite number >= 0"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(cirls.ConstraintError, match=message):
        call()
