"""Each example runs, and shows what it says that it shows."""

import runpy
from pathlib import Path

import numpy as np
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


def shows_insurance_rating(res, relativities, policies, **_):
    power, bonus = (relativities.effect[name] for name in ("power", "claim_free"))
    free = res.uncons().params
    assert np.diff(power).min() > -1e-12 > np.diff(free.filter(like="power"), prepend=0).min()
    assert np.diff(bonus).max() < 1e-12 < np.diff(free.filter(like="claim_free")).max()
    assert_allclose(relativities.weight["power"].sum(), policies.years.sum())
    assert_allclose(res.fittedvalues.sum(), policies.claims.sum())


def shows_tariff(res, relativities, policies, local_risk, quotes, **_):
    for name in ("bonus_malus", "power"):
        assert np.diff(relativities.relativity[name]).min() > -1e-12
        assert_allclose(relativities.years[name].sum(), policies.years.sum())
    bonus = relativities.loc["bonus_malus"]
    truth = (bonus.index.to_numpy(float) / 50) ** 0.8
    assert ((bonus.lower <= truth) & (truth <= bonus.upper)).mean() > 0.8
    assert np.corrcoef(relativities.relativity["postcode"], local_risk)[0, 1] > 0.7
    everywhere = quotes.iloc[[0] * 200].assign(postcode=range(200))
    assert_allclose(res.predict(quotes)[2], stats.gmean(res.predict(everywhere)))
    assert len(Path("relativities.csv").read_text().splitlines()) == len(relativities) + 1


def shows_compositional(res, shares, moisture, change, **_):
    ratios = np.log(shares.iloc[:, :3].div(shares.humus, axis=0))
    expected = sm.OLS(moisture, sm.add_constant(ratios)).fit()
    assert_allclose([res.params[:4], res.bse[:4]], [expected.params, expected.bse])
    assert change < 1e-12


def shows_heat_mortality(risks, lags, **_):
    assert (np.abs(np.log(risks.effect / risks.true)) < 3 * risks.se).all()
    assert lags.effect.idxmax() == (30, 0)
    assert Path("heat_mortality.png").stat().st_size > 0


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    globals()[f"shows_{path.stem}"](**runpy.run_path(str(path), run_name="__main__"))
