"""Each example runs, and shows what it says that it shows."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

EXAMPLES = sorted((Path(__file__).parent.parent / "examples").glob("*.py"))


def distance(fitted, truth):
    return np.sum((fitted - truth) ** 2)


def shows_quickstart(res, **_):
    assert (np.diff(np.r_[0, res.params.filter(like="income")]) >= 0).all()
    assert res.converged and Path("quickstart.png").stat().st_size > 0


def shows_hazard_ratio(res, ratios, **_):
    assert np.diff(res.uncons().effect("pressure")["effect"]).min() < 0
    assert np.diff(ratios["effect"]).min() > -1e-12
    assert_allclose(ratios["effect"], ratios["true"], rtol=0.25)


def shows_monotone_quadratic(res, free, truth, **_):
    assert np.diff(free.fittedvalues).min() < 0 < np.diff(res.fittedvalues).min()
    assert distance(res.fittedvalues, truth) < distance(free.fittedvalues, truth)


def shows_warped_plane(res, truth, **_):
    surface = res.fittedvalues.to_numpy().reshape(10, 10)
    assert min(np.diff(surface, axis=axis).min() for axis in (0, 1)) > -1e-12
    assert (len(res.Cmat), np.linalg.matrix_rank(res.Cmat)) == (4, 3)
    assert distance(res.fittedvalues, truth) < distance(res.uncons().fittedvalues, truth)


def shows_logistic_spline(res, table, **_):
    assert np.diff(res.fittedvalues).max() < 1e-12 < np.diff(table.unconstrained).max()
    assert np.diff(table.smooth).max() < 1e-12
    for fit in (table.decreasing, table.smooth):
        assert distance(fit, table.true) < distance(table.linear, table.true)


def shows_smooth_shapes(errors, **_):
    assert list(errors) == ["S", "bell"]
    for table in errors.values():
        for alone in ("smooth", "shaped"):
            gain = stats.ttest_rel(table[alone], table["smooth and shaped"], alternative="greater")
            assert gain.pvalue < 0.001


def shows_production_function(fit, cobb_douglas, technology, inputs, plans, **_):
    truth = technology(inputs)
    assert distance(fit.fittedvalues, truth) < distance(np.exp(cobb_douglas.fittedvalues), truth)
    gains = np.diff(fit.predict(plans))
    assert gains.min() >= 0 >= np.diff(gains).max()


def shows_dose_response(res, curve, **_):
    slopes = np.diff(np.r_[0, res.params.iloc[1:]]) / np.diff(curve.dose)
    assert slopes.min() >= 0 and np.diff(slopes).max() < 1e-12
    assert curve.fitted.between(curve.lower, curve.upper).all()
    assert distance(curve.fitted, curve.true) < distance(curve.observed, curve.true)


def shows_tariff(res, tariff, training, lift, **_):
    rows = {name: part.set_index("level").relativity for name, part in tariff.groupby("variable")}
    assert_allclose(rows["age"].max(), 2)
    steps = np.exp(np.diff(np.log(rows["claim_free"])))
    assert steps.min() > 0.85 - 1e-9 and steps.max() < 1
    groups = rows["vehicle_group"].round(8)
    assert groups.is_monotonic_increasing and 3 <= groups.nunique() <= 5
    quote = pd.DataFrame({"age": [45], "claim_free": 0, "vehicle_group": 1, "area": "town"})
    balance = (training.years @ training.premium) / (training.years @ res.fittedvalues)
    assert_allclose(rows["base"], balance * res.predict(quote))
    assert lift.actual.is_monotonic_increasing and lift.actual[5] > 3 * lift.actual[1]
    assert Path("tariff.png").stat().st_size > 0


def shows_marketing_mix(table, truth, worth, **_):
    returns = np.array([truth[name][4:].sum() for name in table.index]) / table.spend
    assert returns.between(table.lower, table.upper).all() and table.lower["radio"] == 0
    more_tv = 100 * (np.exp(-50 / 60) - np.exp(-60 / 60)) * (0.6 ** np.arange(5)).sum()
    more_search = 90 * (np.exp(-25 / 40) - np.exp(-35 / 40)) * (0.3 ** np.arange(5)).sum()
    assert worth["lower"] < 1 < more_tv / more_search < worth["upper"]
    assert Path("marketing_mix.png").stat().st_size > 0


def shows_compositional(res, shares, moisture, change, **_):
    ratios = np.log(shares.iloc[:, :3].div(shares.humus, axis=0))
    expected = sm.OLS(moisture, sm.add_constant(ratios)).fit()
    assert_allclose([res.params[:4], res.bse[:4]], [expected.params, expected.bse])
    assert change < 1e-12


def shows_heat_mortality(pooled, least, table, data, log_risk, **_):
    assert least["lower"] < 19 < least["upper"]
    risks = pooled.effect("temp", at=[0, 5, 10, 25, 30], ref=19)
    assert (np.abs(risks.effect - log_risk(risks.index.to_numpy())) < 3 * risks.se).all()
    assert (np.diff(pooled.effect("temp").effect.loc[: least["at"]]) < 1e-12).all()
    for city, days in data.groupby("city"):
        days = days.set_index("date").asfreq("D")
        excess = (log_risk(days.temp) - log_risk(least["at"])).mask(days.temp < least["at"], 0)
        effect = sum(0.4 * 0.6**lag * excess.shift(lag) for lag in range(8)).dropna()
        percent = 100 * np.average(-np.expm1(-effect), weights=days.deaths[effect.index])
        found = table.loc[city, "heat"]
        assert_allclose(100 * found.deaths / days.deaths.sum(), found.percent, atol=0.05)
        assert abs(found.percent - percent) < 3 * (found.upper - found.lower) / (2 * 1.96)
    assert Path("heat_mortality.png").stat().st_size > 0


def shows_case_time_series(res, lags, overall, confounded, days, **_):
    assert np.diff(lags.effect).max() < 1e-12 and lags.effect.min() >= 1 - 1e-12
    assert overall.lower < lags.true.prod() < overall.upper < confounded.lower
    events = days.dropna().groupby(["area", "month"]).admissions.sum()
    assert np.isinf(res.absorbed["area:month"][events == 0]).all() and (events == 0).any()


def shows_gravity_panel(res, ratios, trade, **_):
    assert np.diff(ratios.effect).min() > -1e-12 > np.diff(res.uncons().params).min()
    assert ratios.true.between(ratios.lower, ratios.upper).all()
    for factor in (["pair"], ["exporter", "year"], ["importer", "year"]):
        totals = trade.assign(fitted=res.fittedvalues).groupby(factor)[["fitted", "value"]].sum()
        assert_allclose(totals.fitted, totals.value, 1e-8)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    globals()[f"shows_{path.stem}"](**runpy.run_path(str(path), run_name="__main__"))
