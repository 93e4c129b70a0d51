"""`effect` against predictions and tests of the same contrasts, and the pictures of it."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import cirls_py as cirls
from cirls_py import shape

from .test_plots import bars, solid

RNG = np.random.default_rng(0)
N = 300
DATA = pd.DataFrame({"x": RNG.uniform(1, 9, N), "k": RNG.choice([0, 1, 3, 4], N)})
DATA["g"], DATA["years"] = RNG.choice(["a", "b", "c"], N), RNG.uniform(0.5, 2, N)
DATA["y"] = RNG.poisson(DATA.years * np.sqrt(DATA.x) * (1 + DATA.k / 9))
POISSON = sm.families.Poisson()


def fit(terms, constraints=None, **options):
    model = cirls.glm(f"y ~ {terms}", DATA, family=POISSON, constraints=constraints, **options)
    return model.fit(nsim=300)


def linear(result, **values):
    new = pd.DataFrame({"x": 5.0, "k": 0, "g": "a"} | values)
    return result.predict(new, which="linear").to_numpy()


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("coding", ["C(k)", "C(k, Sum)", "0 + C(k)", "C(k, Helmert)"])
def test_relativities_are_statsmodels_in_any_coding(coding):
    plain = smf.glm("y ~ C(k) + x", DATA, family=POISSON, exposure=DATA.years).fit(tol=1e-12)
    table = fit(f"{coding} + x", exposure="years").effect("k", exp=True, alpha=0.1)
    assert list(table) == ["effect", "se", "lower", "upper", "weight"]
    assert (table.index.name, table.index.tolist()) == ("k", [0, 1, 3, 4])
    assert table.iloc[0, :4].tolist() == [1, 0, 1, 1]
    expected = np.column_stack([np.exp(plain.params), plain.bse, np.exp(plain.conf_int(0.1))])
    assert_allclose(table.iloc[1:, :4], expected[1:4], rtol=1e-6)
    assert_allclose(table.weight, DATA.groupby("k").years.sum())


@pytest.mark.parametrize("method", [None, "simulation"])
def test_intervals_are_those_of_the_same_contrast(method):
    result = fit("C(k)", shape("k", "dec", on=(3, 4)))
    table = result.effect("k", [4, 0], ref=1, method=method)
    test = result.t_test([[0, -1, 0, 1], [0, -1, 0, 0]])
    expected = np.column_stack([test.effect, test.sd, test.conf_int(method=method)])
    assert_allclose(table.iloc[:, :4], expected)


def test_weight_is_the_weight_or_the_count_of_the_rows_in_use():
    weights = RNG.integers(0, 3, N)
    assert_allclose(fit("g").effect("g").weight, DATA.groupby("g").size())
    expected = pd.Series(weights).groupby(DATA.g).sum()
    for name in ("freq_weights", "var_weights"):
        assert_allclose(
            fit("g", **{name: weights}).effect("g", ["c", "a"]).weight, expected.iloc[[2, 0]]
        )
    data = DATA.assign(no=3, x=DATA.x.where(DATA.x < 8))
    result = cirls.glm("y + no ~ g + x", data, family=sm.families.Binomial()).fit()
    assert_allclose(result.effect("g").weight, (data.dropna().y + 3).groupby(data.g).sum())


@pytest.mark.parametrize(
    "terms", ["x", "ns(x, 3)", "x + I(x**2)", "np.log(x)", "x + np.sin(x)", "C(x // 5)"]
)
def test_a_curve_follows_the_predictions_anywhere(terms):
    result, at = fit(terms), [9.5, 0.5, 3.0]
    table = result.effect("x", at, ref=4)
    assert list(table) == ["effect", "se", "lower", "upper"] and table.index.tolist() == at
    assert_allclose(table.effect, linear(result, x=at) - linear(result, x=[4]), atol=1e-10)
    grid = result.effect("x")
    assert (grid.index[0], grid.index[-1], grid.effect.iloc[0]) == (DATA.x.min(), DATA.x.max(), 0)


def test_an_interaction_adds_an_index_level():
    result = fit("C(k) * g + C(k):x")
    table = result.effect("k")
    assert table.index.names[0] == "k" and set(table.index.names) == {"k", "g", "x"}
    cells = table.reset_index()
    new = {name: cells[name] for name in "kgx"}
    assert_allclose(
        cells.effect, linear(result, **new) - linear(result, **new | {"k": 0}), atol=1e-10
    )
    counts = DATA.groupby(["k", "g"]).size()
    assert_allclose(cells.weight, counts[list(zip(cells.k, cells.g))])


def test_a_table_used_as_a_block_labels_the_rows(ax):
    foods = pd.DataFrame(RNG.normal(size=(N, 3)), columns=["fruit", "fish", "nuts"])  # noqa: F841
    result = cirls.glm("y ~ foods", DATA, constraints=shape("foods", "pos")).fit(nsim=100)
    table = result.effect("foods")
    assert table.index.tolist() == ["fruit", "fish", "nuts"]
    assert_allclose(table.effect, result.params[1:])
    result.plot_term("foods", ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["fruit", "fish", "nuts"]


def test_a_simultaneous_band_is_wider_and_holds_the_estimate(ax):
    result, at = fit("ns(x, 4)"), np.linspace(2, 9, 8)
    point, band = (result.effect("x", at, 1, simultaneous=flag) for flag in (False, True))
    ratio = (band.upper - band.lower) / (point.upper - point.lower)
    # Between the pointwise interval and Scheffé's for four dimensions.
    assert ratio.between(1.05, 3.08 / 1.96).all() and band.effect.equals(point.effect)
    result.plot_term("x", ax, at=at, ref=1, simultaneous=True)
    drawn = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])
    assert_allclose(drawn, np.unique(band[["lower", "upper"]]))


def test_the_plot_draws_the_table(ax):
    result, options = fit("C(k)", shape("k", "inc")), {"ref": 3, "exp": True, "alpha": 0.2}
    result.plot_term("k", ax, **options)
    table = result.effect("k", **options)
    assert_allclose(solid(ax)[0], [table.index, table.effect])
    assert_allclose(bars(ax)[0], table[["lower", "upper"]])
    assert ax.get_ylabel() == "ratio of y\nrelative to k = 3"


def test_a_crossbasis_is_drawn_as_a_lag_curve_or_a_contour():
    result = fit("crossbasis(x, 4, argvar=dict(fun='ns', df=2))")
    figure = Figure()
    curve, surface = figure.subplots(2)
    result.plot_term("x", curve, at=8, ref=2, lag="each")
    assert_allclose(solid(curve)[0], [range(5), result.effect("x", 8, 2, lag="each").effect])
    result.plot_term("x", surface, ref=2, lag="each", exp=True).savefig(io.BytesIO())
    table, (filled,) = result.effect("x", ref=2, lag="each", exp=True), surface.collections
    assert_allclose([filled.zmin, filled.zmax], [table.effect.min(), table.effect.max()])
    assert (curve.get_xlabel(), surface.get_ylabel()) == ("lag", "lag")


def test_effects_on_dask_are_those_in_memory(ax):
    dd = pytest.importorskip("dask.dataframe")
    table = dd.from_pandas(DATA.assign(const=1.0)[["y", "const", "x", "k"]], 2)
    options = {"family": POISSON, "constraints": shape("k", "inc")}
    result = cirls.distributed.fit(table.y, table[["const", "x", "k"]], **options)
    expected = (
        cirls.glm("y ~ x + k", DATA, **options).fit().effect("x", [3, 7], 5, method="profile")
    )
    found = result.effect("x", [3, 7], 5)
    assert_allclose(found.drop(columns="se"), expected.drop(columns="se"), rtol=1e-5)
    result.plot_term("x", ax, at=[3, 7], ref=5)
    assert_allclose(solid(ax)[0][1], expected.effect, rtol=1e-5)


@pytest.mark.parametrize(
    ("terms", "name", "options", "message"),
    [
        ("g", "g", {"at": ["aa"]}, "no level 'aa'. Did you mean 'a'"),
        ("g", "g", {"ref": ["a", "b"]}, "expected one value"),
        ("x", "x", {"at": []}, "at is empty"),
        ("x", "x", {"at": [np.nan]}, "not defined"),
        ("x", "x", {"at": "high"}, "must be numeric"),
        ("x", "x", {"lag": 1}, "for a cross-basis"),
        ("x", "x", {"alpha": 5}, "alpha must be"),
        ("np.log(x)", "x", {"at": -1}, "not defined at -1"),
        ("C(x // 5)", "x", {"at": 50}, "known only at its values in the data"),
        ("x.rank()", "x", {"at": 4.321}, "known only at its values in the data"),
        ("crossbasis(x, 2)", "x", {"lag": 3}, "ends at lag 2"),
        ("crossbasis(x, 2)", "x", {"lag": "all"}, "'each'"),
    ],
)
def test_errors(terms, name, options, message):
    with pytest.raises(ValueError, match=message):
        fit(terms).effect(name, **options)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}, {"scale": "X2", "use_t": True}])
def test_the_unconstrained_table_is_statsmodels_and_the_pictures(options, ax):
    model = cirls.glm("y ~ C(k) + x", DATA, family=POISSON, constraints=shape("k", "dec"))
    result = model.fit(nsim=300, **options)
    plain = smf.glm("y ~ C(k) + x", DATA, family=POISSON).fit(tol=1e-12, **options)
    table = result.effect("k", constrained=False, exp=True)
    expected = np.exp(np.column_stack([plain.params, plain.conf_int()])[1:4])
    assert_allclose(table[["effect", "lower", "upper"]][1:], expected, 1e-6)
    assert_allclose(table.se[1:], plain.bse[1:4], 1e-6)
    with warnings.catch_warnings(action="ignore"):  # the data contradict the shape
        result.plot_term("k", ax, exp=True)
    assert_allclose(bars(ax)[1], table[["lower", "upper"]])
    band = result.effect("k", constrained=False, exp=True, simultaneous=True)
    assert (band.upper > table.upper)[1:].all()
    result.remove_data()
    with pytest.raises(ValueError, match="removed"):
        result.effect("k", constrained=False)
