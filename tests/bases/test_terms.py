"""Natural splines and cross-bases as terms of a model: fits, shapes, penalties and saving."""

import pickle
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline, make_smoothing_spline
from scipy.optimize import nnls

import cirls_py as cirls
from cirls_py import roughness, shape

from ..helpers import penalty_matrix
from ..words import ENGINE
from .cases import LAG_CASES, LAG_DATA, SPLINE_CASES, SPLINE_DATA, lag_arguments, written

POISSON = sm.families.Poisson()
CURVED = "crossbasis(x, 5, argvar=dict(fun='ns', df=3), arglag=dict(fun='ns', df=3))"


def fit_case(case, **options):
    formula = f"y ~ {written('crossbasis', case['column'], lag_arguments(case))} + z"
    scale = "X2" if case["family"] == "quasipoisson" else None
    return cirls.glm(formula, LAG_DATA, family=POISSON, **options).fit(scale=scale, nsim=200)


@pytest.mark.parametrize("function", ["ns", "cirls.ns"])
@pytest.mark.parametrize("case", SPLINE_CASES)
def test_ns_is_rs_also_after_saving(case, function):
    constant, column = int(not case["args"]["intercept"]), case["column"]
    formula = f"y ~ {constant} + {written(function, column, case['args'])}"
    result = cirls.glm(formula, SPLINE_DATA, family=POISSON).fit()
    assert_allclose(
        [*result.params, result.deviance], [*case["params"], case["deviance"]], atol=1e-7
    )
    curve = np.array(case["basis"]) @ case["params"][constant:]
    table = result.effect(column, case["at"], case["at"][4])
    assert_allclose(table.effect, curve - curve[4], atol=1e-6)
    result.remove_data()
    found = pickle.loads(pickle.dumps(result)).predict({column: case["at"]}, which="linear")
    assert_allclose(found, curve + constant * case["params"][0], atol=1e-6)


@pytest.mark.parametrize("case", LAG_CASES)
def test_crossbasis_and_its_effects_are_dlnms(case):
    result, name = pickle.loads(pickle.dumps(fit_case(case))), case["column"]
    assert result.nobs == case["nobs"]
    assert_allclose(result.params, case["params"], atol=1e-7)
    assert_allclose([result.deviance, result.scale], [case["deviance"], case["scale"]], rtol=1e-6)
    for key, at, options in [
        ("overall", case["at"], {}),
        ("lag_effects", case["lag_at"], {"lag": "each"}),
        ("cumulative", case["lag_at"], {"lag": "each", "cumulative": True}),
    ]:
        table = result.effect(name, at, case["cen"], **options)
        assert_allclose(table.effect, case[key], atol=1e-7)
        assert_allclose(table.se, case[f"{key}_se"], rtol=1e-5)
    assert table.index.names == [name, "lag"]
    one = result.effect(name, case["lag_at"], case["cen"], lag=3)
    assert_allclose(one.effect[case["lag_at"]], case["lag_effects"][3], atol=1e-7)
    predicted = result.predict(LAG_DATA.tail(case["lag"] + 1))
    assert predicted.isna().sum() == case["lag"]
    assert_allclose(predicted.iloc[-1], result.fittedvalues.iloc[-1])


@pytest.mark.parametrize(("key", "shapes"), [("nonneg", ["pos"]), ("nonneg_dec", ["pos", "dec"])])
@pytest.mark.parametrize("case", LAG_CASES[:3])
def test_shapes_along_the_lags_are_r_cirlss(case, key, shapes):
    result = fit_case(case, constraints=shape(case["column"], *shapes, along="lag"))
    assert_allclose(result.params, case[key]["params"], atol=1e-7)
    assert_allclose(result.deviance, case[key]["deviance"], rtol=1e-8)
    table = result.effect(case["column"], case["lag_at"], case["cen"], lag="each")
    assert_allclose(table.effect, case[key]["lag_effects"], atol=1e-7)
    assert (table.lower >= -1e-9).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_convex_ns_is_a_line_plus_integrated_hats(seed):
    rng = np.random.default_rng(seed)
    low, knots = rng.choice([0.1, 1950.3]), np.sort(rng.uniform(1, 9, 3))
    x = np.r_[0, 10, rng.uniform(0, 10, 100)]
    data = pd.DataFrame({"x": low + x, "y": np.sin(x) + x**2 / 10 + rng.normal(size=102)})
    hats = BSpline([0, 0, *knots, 10, 10], np.eye(5)[:, 1:-1], 1).antiderivative(2)(x)
    basis = np.column_stack([np.vander(x, 2), -np.vander(x, 2), hats])
    formula = f"y ~ ns(x, knots={(low + knots).tolist()})"
    result = cirls.glm(formula, data, constraints=shape("x", "cvx")).fit()
    assert len(result.Cmat) == 3
    assert_allclose(result.fittedvalues, basis @ nnls(basis, data.y)[0], atol=1e-7)


@pytest.mark.parametrize(
    "term",
    ["ns(x, df=5)", "cirls.ns(x, 5)", "ns(x, 4, boundary_knots=(4, 18))", "ns(np.log(x), 4)"],
)
@pytest.mark.parametrize(("word", "order"), [("dec", 1), ("ccv", 2)])
def test_shapes_of_ns_hold_on_a_fine_grid(term, word, order):
    result = cirls.glm(f"y ~ {term}", SPLINE_DATA, constraints=shape("x", word)).fit()
    curve = result.predict({"x": np.linspace(SPLINE_DATA.x.min(), SPLINE_DATA.x.max(), 2000)})
    assert np.diff(curve, order).max() < 1e-10 and np.ptp(curve) > 0.5
    assert len(result.active_cons) and len(result.Cmat) < 20


def test_roughness_of_ns_gives_the_smoothing_spline():
    data = SPLINE_DATA[:30].sort_values("x")
    inner = data.x.to_numpy()[1:-1]  # noqa: F841
    result = cirls.glm("y ~ ns(x, knots=inner)", data, penalty=roughness("x", 3)).fit()
    assert_allclose(result.fittedvalues, make_smoothing_spline(data.x, data.y, lam=3)(data.x))


@pytest.mark.parametrize(("word", "order"), [("inc", 1), ("cvx", 2)])
def test_shapes_along_the_exposure(word, order):
    data = LAG_DATA.assign(y=LAG_DATA.y - 5 * np.sin(LAG_DATA.x / 3) + (LAG_DATA.x - 15) ** 2 / 20)
    overall, each = (
        cirls.glm(f"y ~ {CURVED}", data, constraints=shape("x", word, along=along)).fit(nsim=50)
        for along in ("overall", "exposure")
    )
    grid = np.linspace(data.x.min(), data.x.max(), 300)
    # A spike of each size, after a flat history, shows the curve at each lag in turn.
    spikes = pd.DataFrame(
        {"x": np.column_stack([np.full((300, 5), 15), grid, np.full((300, 5), 15)]).ravel()}
    )
    summed, by_lag = (
        fit.predict(spikes).to_numpy().reshape(300, 11)[:, 5:] for fit in (overall, each)
    )
    assert np.diff(summed.sum(axis=1), order).min() > -1e-10 > np.diff(summed, order, axis=0).min()
    assert np.diff(by_lag, order, axis=0).min() > -1e-10
    assert overall.deviance < each.deviance and np.ptp(by_lag, axis=0).max() > 1


def test_a_linear_crossbasis_is_a_block_of_its_lags():
    lags = np.column_stack([LAG_DATA.x.shift(k) for k in range(7)])
    fits = [
        cirls.glm(
            f"y ~ {term}",
            {"lags": lags, "x": LAG_DATA.x, "y": LAG_DATA.y},
            constraints=shape(term, "dec", on=(2, None), along=along),
            penalty=roughness(term, 1e4),
        ).fit()
        for term, along in [("lags", None), ("crossbasis(x, 6)", "lag")]
    ]
    assert_allclose(fits[0].params, fits[1].params)
    assert fits[1].constraint_table().label[0] == "x decreasing over the lags from lag 2 to lag 3"


def test_roughness_of_a_curved_crossbasis_spares_only_a_twisted_plane():
    def fit(lam, data=LAG_DATA):
        return cirls.glm(f"y ~ {CURVED}", data, penalty=roughness("x", lam)).fit()

    S = penalty_matrix(f"y ~ {CURVED}", LAG_DATA, roughness("x", 1e3))
    assert np.linalg.matrix_rank(S, 1e-9 * np.linalg.norm(S, 2)) == 9 - 2
    plane = cirls.glm("y ~ crossbasis(x, 5, arglag=dict(fun='lin'))", LAG_DATA).fit()
    assert_allclose(fit(1e14).fittedvalues, plane.fittedvalues, atol=1e-5)
    # As for a block, the weight goes with the square of the exposure's unit.
    rescaled = fit(1e5, LAG_DATA.assign(x=10 * LAG_DATA.x))
    assert_allclose(rescaled.fittedvalues, fit(1e3).fittedvalues)


def test_a_transformed_exposure_is_measured_in_its_variable():
    item = shape("x", "pos", "dec", along="lag")
    plain, scaled = (
        cirls.glm(f"y ~ crossbasis({x}, 4)", LAG_DATA, constraints=item).fit(nsim=50)
        for x in ("x", "-x / 10")
    )
    assert_allclose(*(fit.effect("x", [10, 50], 0).effect for fit in (plain, scaled)))


def test_groups_and_an_interaction():
    data = LAG_DATA.assign(city=np.arange(600) % 2)
    item = shape("x", "pos", along="lag")
    formula = "y ~ C(city) + C(city):crossbasis(x, 3, group=city)"
    table = cirls.glm(formula, data, constraints=item).fit(nsim=50).effect("x", 1, 0, lag="each")
    assert table.index.names == ["x", "city", "lag"]
    for city, part in data.groupby("city"):
        alone = cirls.glm("y ~ crossbasis(x, 3)", part.reset_index(), constraints=item).fit()
        assert_allclose(table.effect.xs(city, level="city"), alone.params[1:], atol=1e-9)


def test_gaps_in_the_dates_warn_once_in_a_model():
    data = LAG_DATA.set_axis(pd.date_range("2000-01-01", periods=601).delete(9))
    with warnings.catch_warnings(record=True, action="always") as caught:
        item = shape("x", "pos", along="lag")
        cirls.glm("y ~ crossbasis(x, 3)", data, constraints=item).fit(nsim=50).effect("x", 3)
    assert ["have gaps" in str(warning.message) for warning in caught] == [True]


def test_a_column_of_bs_can_be_picked():
    picked = cirls.glm("y ~ 0 + I(bs(x, df=4)[2])", LAG_DATA).exog[:, 0]
    assert_allclose(picked, patsy.bs(LAG_DATA.x, df=4)[2 if ENGINE == "patsy" else 1], atol=1e-14)


def test_a_users_own_ns_wins():
    ns = np.log  # noqa: F841
    assert len(cirls.glm("y ~ ns(x)", LAG_DATA).fit().params) == 2
    assert_allclose(cirls.glm("y ~ 0 + ns(x)", LAG_DATA).exog[:, 0], np.log(LAG_DATA.x))


@pytest.mark.parametrize(
    ("terms", "item", "message"),
    [
        ("crossbasis(x, 3)", shape("x", "pos"), "needs a direction"),
        ("ns(x, 3)", shape("x", "inc", along="lag"), "is for a cross-basis"),
        ("crossbasis(x, 3)", shape("x", "cvx", along="overall"), "straight"),
        ("crossbasis(x, 3) + ns(x, 2)", shape("x", "inc"), "Name one of these terms"),
    ],
)
def test_shapes_that_cannot_be_taken(terms, item, message):
    with pytest.raises(cirls.ConstraintError, match=message):
        cirls.glm(f"y ~ {terms}", LAG_DATA, constraints=item)
    with pytest.raises(cirls.ConstraintError, match="not a direction"):
        shape("x", "inc", along="lags")
