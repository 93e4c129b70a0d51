"""The numbers that the pictures show."""

import io
import sys

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import cirls_py as cirls
from cirls_py import shape

mpl.use("Agg")
RNG = np.random.default_rng(0)
N = 200
DATA = pd.DataFrame(
    {"x": RNG.uniform(1, 9, N), "z": RNG.random(N), "k": RNG.choice([0, 1, 3, 4], N)}
)
DATA["g"] = RNG.choice(["$1_$^", "_b", "c"], N)
DATA["y"] = np.log(DATA.x) + 0.4 * np.sin(DATA.k) + RNG.normal(0, 0.5, N)


@pytest.fixture
def ax():
    return Figure().subplots()


def fit(formula, constraints=None, **options):
    return cirls.glm(formula, DATA, constraints=constraints).fit(nsim=500, **options)


def solid(ax):
    return [line.get_xydata().T for line in ax.lines if line.get_zorder() == 3]


def bars(ax, axis=1):
    """Return the ends of the constrained and of the unconstrained intervals."""
    broken = [line.get_xydata()[:, axis] for line in ax.lines]
    return [ends.reshape(-1, 3)[:, :2] for ends in broken if np.isnan(ends[-1])]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def rise(result, x, **others):
    curve = np.asarray(result.predict(pd.DataFrame({"x": x, "z": 0.5, "g": "c"} | others)))
    return curve - curve[0]


@pytest.mark.parametrize("method", ["simulation", "profile"])
def test_factor_shows_its_coefficients_and_intervals(ax, method):
    result = fit("y ~ C(k)", shape("k", "inc"), ci_method=method)
    assert result.plot_term("k", ax) is ax.figure
    assert_allclose(solid(ax)[0], [[0, 1, 3, 4], [0, *result.params[1:]]])
    for shown, source in zip(bars(ax), (result, result.uncons()), strict=True):
        assert_allclose(shown, [[0, 0], *source.conf_int().to_numpy()[1:]], atol=1e-8)
    assert legend(ax) == ["constrained", "unconstrained"]


def test_factor_is_measured_from_its_reference(ax):
    result = fit("y ~ C(g, Treatment('c'))")
    result.plot_term("g", ax).savefig(io.BytesIO())
    assert_allclose(solid(ax)[0][1], [*result.params[1:], 0])
    assert ax.get_ylabel() == "effect on y\nrelative to g = c"


@pytest.mark.parametrize(
    "terms",
    ["x", "bs(x, df=5)", "x + I(x**2)", "np.log(x)", "bs(x, df=3, degree=0)", "x + np.sin(x)"],
)
def test_curve_follows_the_predictions(ax, terms):
    result = fit(f"y ~ {terms} + z", "z >= 1")
    result.plot_term("x", ax)
    ((x, y),) = solid(ax)
    assert_allclose([x[0], x[-1]], [DATA.x.min(), DATA.x.max()])
    assert_allclose(y, rise(result, x), atol=1e-9)
    (dashed,) = (line for line in ax.lines if line.get_linestyle() == "--")
    assert_allclose(dashed.get_ydata(), rise(result.uncons(), x), atol=1e-9)


def test_band_of_a_line_is_its_slopes_interval(ax):
    result = fit("y ~ z", "z >= 0")
    result.plot_term("z", ax)
    x, y = ax.collections[0].get_paths()[0].vertices.T
    expected = result.conf_int().loc["z"] * np.ptp(DATA.z)
    assert_allclose(np.unique(y[x == x.max()]), expected, atol=1e-9)


def test_interactions_get_a_curve_each(ax):
    result = fit("y ~ (g + z) * bs(x, df=3)", shape("x", "inc"))
    result.plot_term("x", ax).savefig(io.BytesIO())
    settings = [(g, z) for g in sorted(set(DATA.g)) for z in (DATA.z.min(), DATA.z.max())]
    for (x, y), (g, z) in zip(solid(ax), settings, strict=True):
        assert_allclose(y, rise(result, x, g=g, z=z), atol=1e-9)
    assert legend(ax)[2] == f"g = _b, z = {DATA.z.min():.4g}"


def test_too_many_curves_are_counted(ax):
    fit("y ~ C(k):g:x").plot_term("x", ax)
    assert (len(solid(ax)), ax.get_title()) == (10, "10 of 12 combinations")


def test_block_of_an_array_model(ax):
    X, names = np.random.default_rng(1).normal(size=(N, 3)), ["x1", "x2", "x3"]
    result = cirls.ConstrainedGLM(X @ [3, 1, 2], X + 0.1, constraints=shape(names, "dec")).fit()
    result.plot_term(names, ax)
    assert_allclose(solid(ax)[0][1], result.params)
    assert [label.get_text() for label in ax.get_xticklabels()] == names


def test_params():
    result = fit("y ~ g + x + z", "z >= 0")
    figure = result.plot_params()
    figure.savefig(io.BytesIO())
    pyplot.close(figure)
    (ax,) = figure.axes
    assert_allclose(solid(ax)[0][0], result.params)
    for shown, source in zip(bars(ax, axis=0), (result, result.uncons()), strict=True):
        assert_allclose(shown, source.conf_int())
    assert ax.get_yticklabels()[-1].get_text() == "z"


def test_a_separated_comparison_does_not_set_the_scale(ax):
    data = DATA.assign(y=((DATA.z > 0.5) | (DATA.k == 1)) * 1.0)
    model = cirls.glm(
        "y ~ C(k)", data, family=sm.families.Binomial(), constraints=shape("k", "inc")
    )
    model.fit(nsim=500).plot_term("k", ax)
    assert np.ptp(ax.get_ylim()) < 8
    assert legend(ax)[-1] == "unconstrained (runs off the scale)"


def test_without_a_comparison(ax):
    result = fit("y ~ x", "x >= 0")
    result.remove_data()
    result.plot_params(ax)
    assert_allclose(solid(ax)[0][0], result.params)
    assert legend(ax)[-1] == "no unconstrained fit"


def test_errors(ax, monkeypatch):
    result = fit("y ~ x", "x >= 0")
    with pytest.raises(cirls.ConstraintError, match="Did you mean 'x'"):
        result.plot_term("xx", ax)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"cirls-py\[plot\]"):
        result.plot_params()
    result.remove_data()
    with pytest.raises(ValueError, match="removed"):
        result.plot_term("x", ax)


@pytest.fixture(scope="module")
def lagged():
    return fit("y ~ crossbasis(x, 4, argvar=dict(fun='ns', df=2))")


def test_a_few_exposures_are_a_few_lag_curves(ax, lagged):
    lagged.plot_term("x", ax, at=[2, 8], ref=5, lag="each")
    table = lagged.effect("x", [2, 8], 5, lag="each").effect
    assert_allclose(solid(ax), [[range(5), table[2]], [range(5), table[8]]])
    assert legend(ax) == ["x = 2", "x = 8", "unconstrained"]


def test_nothing_is_drawn_between_lags_that_were_skipped(lagged):
    curves, points = Figure().subplots(2)
    lagged.plot_term("x", curves, ref=5, lag=[0, 4])
    table = lagged.effect("x", ref=5, lag=[0, 4]).effect.unstack()
    assert_allclose(solid(curves), [[table.index, table[0]], [table.index, table[4]]])
    assert legend(curves) == ["lag 0", "lag 4", "unconstrained"]
    lagged.plot_term("x", points, at=8, ref=5, lag=[0, 4])
    assert_allclose(bars(points)[0], lagged.effect("x", 8, 5, lag=[0, 4])[["lower", "upper"]])
