"""``limits`` and ``skip=``, against bounded least squares and the tables of `effect`."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import cirls_py as cirls
from cirls_py import limits, shape
from cirls_py._constraints import ModelTerms, build_polyhedron

RANDOM = np.random.default_rng(0)
LEVELS = list("abcde")
DATA = pd.DataFrame(
    {
        "g": pd.Categorical(LEVELS * 40, LEVELS, ordered=True),
        "h": RANDOM.choice(["u", "v"], 200),
        "x": RANDOM.uniform(1, 9, 200),
    }
)
DATA["y"] = np.tile([0, 1, -1, 0.1, 0.6], 40) + np.sin(DATA.x) + RANDOM.normal(0, 0.2, 200)
DATA["band"] = pd.cut(DATA.x, [0, 3, 5, 7, 9]).cat.add_categories("Missing")
DATA.loc[::7, "band"] = "Missing"
GRID = np.linspace(DATA.x.min(), DATA.x.max(), 2001)


def fitted(terms, *items, data=DATA):
    return cirls.glm(f"y ~ {terms}", data, constraints=list(items)).fit()


def effect(result, name, **options):
    return result.model.contrast(name, **options) @ result.params


@pytest.mark.parametrize("term", ["g", "0 + g", "C(g, Sum)", "C(g, Poly)", "C(g, Helmert)"])
def test_relativities_and_steps_in_any_coding(term):
    codes = DATA.g.cat.codes.to_numpy()[:, None]
    dummies = np.column_stack([np.ones(200), codes == [0, 1, 2, 4]])
    best = lsq_linear(dummies, DATA.y, np.log([[1e-99] + [0.7] * 4, [1e99] + [1.5] * 4]), "bvls")
    result = fitted(term, limits("g", 0.7, 1.5, exp=True, ref="d"))
    assert_allclose(result.fittedvalues, dummies @ best.x, atol=1e-9)

    stairs = (codes >= np.arange(5)).astype(float)
    best = lsq_linear(stairs, DATA.y, ([-np.inf] + [-0.2] * 4, [np.inf] + [0.3] * 4), "bvls")
    result = fitted(term, limits("g", step=(-0.2, 0.3)))
    assert_allclose(result.fittedvalues, stairs @ best.x, atol=1e-9)


@pytest.mark.parametrize(
    ("terms", "name"),
    [("g", "g"), ("band", "band"), ("g * h", "g"), ("g * x", "g"), ("ns(x, 4) * h", "x")],
)
def test_last_years_table_is_passed_as_it_is(terms, name):
    last = fitted(terms).effect(name, exp=True)["effect"]
    changed = DATA.assign(y=-DATA.y)
    item = limits(name, 0.95 * last, 1.05 * last, exp=True)
    ratios = np.exp(effect(fitted(terms, item, data=changed), name)) / last
    assert_allclose([ratios.min(), ratios.max()], [0.95, 1.05])
    frozen = fitted(terms, limits(name, last, last, exp=True), data=changed)
    assert_allclose(np.exp(effect(frozen, name)), last)


@pytest.mark.parametrize(("name", "ref"), [("g", "d"), ("x", 1.5)])
def test_a_table_with_another_reference_warns(name, ref):
    last = fitted("g + ns(x, 3)").effect(name, [ref, DATA[name].max()], ref)["effect"]
    bounds = last - 0.05, last + 0.05
    with pytest.warns(UserWarning, match=f"reference is at {ref}.*Give ref="):
        cirls.glm("y ~ g + ns(x, 3)", DATA, constraints=limits(name, *bounds))
    assert not len(fitted("g + ns(x, 3)", limits(name, *bounds, ref=ref)).active_cons)


@pytest.mark.parametrize("terms", ["ns(x, 3)", "ns(x, 3) * h"])
def test_a_cap_from_a_curve_with_another_low_end_warns(terms):
    last = fitted(terms, data=DATA[DATA.x > 2]).effect("x", exp=True)["effect"]
    low_end = DATA.x[DATA.x > 2].min()
    with pytest.warns(UserWarning, match=r"reference is at 2\.0.*Give ref="):
        cirls.glm(f"y ~ {terms}", DATA, constraints=limits("x", ub=1.05 * last, exp=True))
    capped = fitted(terms, limits("x", ub=1.05 * last, exp=True, ref=low_end))
    now = capped.effect("x", last.index.unique("x"), low_end, exp=True)["effect"]
    assert (now <= 1.05 * last + 1e-9).all()


def test_cells_are_matched_by_the_names_of_the_index():
    cap = pd.Series([0.2], pd.MultiIndex.from_tuples([("v", "b")], names=["h", "g"]))
    table = effect(fitted("g * h", limits("g", ub=cap)), "g")
    assert_allclose(table["b", "v"], 0.2)
    assert table["b", "u"] > 0.5
    assert_allclose(effect(fitted("g * h", limits("g", ub={"b": 0.2})), "g")["b"], 0.2)


@pytest.mark.parametrize(
    "terms", ["bs(x, df=7)", "ns(x, 5) * h", "x + I(x**2) + I(x**3)", "bs(np.log(x), df=6)"]
)
def test_a_curve_is_limited_at_every_point_and_no_further(terms):
    curve = effect(fitted(terms, limits("x", -0.1, 0.3, ref=4.5)), "x", at=GRID, ref=4.5)
    assert curve.min() >= -0.1 - 1e-9 and 0.297 < curve.max() <= 0.3 + 1e-9
    curve = effect(fitted(terms, limits("x", step=(-0.25, None))), "x", at=GRID)
    slopes = np.diff(curve.to_numpy().reshape(len(GRID), -1), axis=0) / (GRID[1] - GRID[0])
    assert -0.2501 <= slopes.min() < -0.247


def test_a_range_leaves_the_rest_free():
    curve = effect(fitted("bs(x, df=7)", limits("x", lb=-0.5, on=(None, 3.5))), "x", at=GRID)
    assert curve[:3.5].min() >= -0.5 - 1e-9 and curve.min() < -1
    table = effect(fitted("g", limits("g", ub=dict.fromkeys(LEVELS, 0.0), on=("c", None))), "g")
    assert table["b"] > 0.5 and table["e"] == pytest.approx(0)


def test_groups_lags_and_joint_effects():
    table = effect(fitted("C(x // 2)", limits("x", step=(-0.1, 0.1))), "C(x // 2)")
    assert_allclose(np.abs(np.diff(table)).max(), 0.1)
    lagged = fitted("crossbasis(x, 2, dict(df=3))", limits("x", lb=-0.2))
    assert -0.2 - 1e-9 <= effect(lagged, "x", at=GRID).min() < -0.198
    table = effect(fitted("g * h", limits(["g", "h"], -0.3, 0.4)), ["g", "h"])
    assert_allclose([table.min(), table.max()], [-0.3, 0.4])


def test_a_line_whose_range_is_not_known():
    terms = ModelTerms(["const", "x"])
    rows = build_polyhedron(terms, constraints=limits("x", ub=1, ref=10, on=(10, 30)))
    assert rows.C.tolist() == [[0, 20]]
    with pytest.raises(cirls.ConstraintError, match="need ref= and on="):
        build_polyhedron(terms, constraints=limits("x", ub=1))


def test_skip_frees_a_level():
    missing = DATA.band == "Missing"
    rest = DATA[~missing].assign(band=lambda data: data.band.cat.remove_unused_categories())
    for item in (
        lambda **skip: shape("band", "dec", "cvx", **skip),
        lambda **skip: limits("band", -0.2, 0.2, step=(-0.1, 0.1), **skip),
    ):
        result = fitted("band", item(skip="Missing"))
        assert_allclose(result.fittedvalues[missing], DATA.y[missing].mean())
        assert_allclose(
            result.fittedvalues[~missing], fitted("band", item(), data=rest).fittedvalues
        )
    ranged = fitted("band", shape("band", "dec", on=(0, None)))
    assert_allclose(ranged.params, fitted("band", shape("band", "dec", skip=["Missing"])).params)


def test_skip_joins_the_neighbours_of_a_level():
    a, b, c, d, e = DATA.groupby("g", observed=True).y.mean()
    result = fitted("g", shape("g", "inc", skip="c"))
    assert_allclose(result.fittedvalues[:5], [a, (b + d) / 2, c, (b + d) / 2, e])


@pytest.mark.parametrize("item", [shape("band", "inc"), limits("band", step=(0, 1))])
@pytest.mark.parametrize("labels", [lambda level: level, str, [*"ABCD", "Missing"]])
def test_a_missing_bin_is_not_ordered_in_silence(item, labels):
    data = DATA.assign(band=DATA.band.cat.rename_categories(labels))
    with pytest.warns(UserWarning, match=r"skip=\['Missing'\]"):
        cirls.glm("y ~ band", data, constraints=item)


def test_bounds_under_sum_coding_warn_of_the_last_level():
    for stated in ({"constraints": cirls.bounds("g", ub=0.1)}, {"ub": {"g": 0.1}}):
        with pytest.warns(UserWarning, match="level 'e' unbounded.*limits"):
            cirls.glm("y ~ C(g, Sum)", DATA, **stated)
    for term in ("g", "C(g, Diff)", "C(g, Helmert)"):
        assert len(cirls.glm(f"y ~ {term}", DATA, constraints=cirls.bounds("g", ub=0.1)).Cmat) == 4


@pytest.mark.parametrize(
    ("items", "message"),
    [
        (lambda: limits("g"), "needs lb, ub or step"),
        (lambda: limits("g", {"f": 0}), "no level 'f'"),
        (lambda: limits("g", 0, skip="f"), "no level 'f'"),
        (lambda: limits("g", 0, ref="f"), "no level 'f'"),
        (lambda: limits("g", {"c": 1}, {"c": 0.5}), "contradict each other at c"),
        (lambda: limits("g", 0.7, 1.5), "at a.*give exp=True"),
        (lambda: limits("x", 1.1, exp=True, ref=4), "near 4.* is 1 whatever"),
        (lambda: [limits("g", {"b": 1}, {"d": 0.5}), shape("g", "inc")], "(?s)at d.*from b to c"),
        (lambda: [limits("g", {"c": 1}), limits("g", step=(0, 0.2))], "(?s)at c.*from a to b"),
        (lambda: limits("x", 0, ref="min"), "only after the fit"),
        (lambda: limits("g", [0, 1]), "Series or dict by level"),
        (lambda: limits("g", pd.Series({"b": np.nan})), r"lb\['b'\].*expected a number"),
        (lambda: limits("g", step=0.1), "not a range"),
        (lambda: limits("g", step=([0, 1], 1)), "low end of step.*expected a number"),
        (lambda: limits("g", step=(-0.1, 0.1), exp=True), "it is a ratio"),
        (lambda: limits("g", {"a": 0}), "limits nothing"),
        (lambda: limits("h", step=(0, 1)), "no known order"),
        (lambda: shape("x", "inc", skip=3), "is a curve"),
        (lambda: shape("g", "inc", skip=LEVELS), "leaves no level"),
    ],
)
def test_errors_name_the_level_and_the_remedy(items, message):
    with pytest.raises(cirls.ConstraintError, match=message):
        fitted("g + h + ns(x, 3)", items())


def test_limits_in_a_cloned_estimator():
    clone = pytest.importorskip("sklearn.base").clone
    cap = pd.Series({"b": 1.2, "e": 1.1})
    items = [limits("g", ub=cap, exp=True), shape("band", "dec", skip="Missing")]
    family = sm.families.Poisson()
    estimator = cirls.sklearn.ConstrainedGLMRegressor(
        formula="g + band", family=family, constraints=items
    )
    estimator = pickle.loads(pickle.dumps(clone(estimator).fit(DATA, np.exp(DATA.y))))
    assert_allclose(np.exp(effect(estimator.results_, "g"))[cap.index], cap)
