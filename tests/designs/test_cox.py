"""Cox's model against R's survival and statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import cirls_py as cirls
from cirls_py._likelihoods.risk_sets import RiskSets

from .cases import DATA, NEW, R, assert_matches_r, assert_maximises

FORMULA = "time ~ g + x + z"
KINDS = {
    "plain": {},
    "strata": {"strata": "s"},
    "entry": {"entry": "entry"},
    "all": {"strata": "s", "entry": "entry", "offset": "o"},
}


@pytest.mark.parametrize("case", R["coxph"], ids=lambda case: f"{case['ties']}-{case['kind']}")
def test_agrees_with_coxph(case):
    model = cirls.phreg(FORMULA, DATA, "status", ties=case["ties"], **KINDS[case["kind"]])
    results = model.fit()
    assert_matches_r(results, case)
    assert_allclose([results.aic, results.bic], [case["aic"], case["bic"]], rtol=1e-9)
    assert_allclose(model.fit(cov_type="HC0").cov_params(), case["robust"], atol=1e-7)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "id"})
    assert_allclose(clustered.cov_params(), case["clustered"], atol=1e-7)

    offset = "o" if case["kind"] == "all" else None
    survival = results.survival(NEW, R["times"], offset=offset)
    assert_allclose(survival, case["survival"], atol=1e-7)
    assert survival.columns.tolist() == R["times"]
    assert survival.index.equals(NEW.index)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_agrees_with_statsmodels_and_is_optimal_by_its_score(ties):
    stated = [cirls.shape("g", "dec"), "x <= 0.3"]
    model = cirls.phreg(FORMULA, DATA, "status", strata="s", ties=ties, constraints=stated)
    theirs = sm.PHReg(DATA["time"], model.exog, DATA["status"], strata=DATA["s"], ties=ties)
    results = model.fit()
    assert_maximises(results, theirs.score)
    assert_allclose(results.uncons().params, theirs.fit().params, atol=1e-7)
    assert_allclose(results.uncons().bse, theirs.fit().bse, atol=1e-7)
    assert_allclose(results.llf, theirs.loglike(results.params.to_numpy()))


def test_predicts_hazard_ratios_against_a_row_of_zeros():
    results = cirls.phreg("time ~ x + z", DATA, "status").fit()
    assert_allclose(results.predict(NEW), np.exp(NEW[["x", "z"]] @ results.params))
    assert_allclose(results.predict(), np.exp(DATA[["x", "z"]] @ results.params))


def test_without_a_status_every_row_is_an_event():
    ones = cirls.phreg(FORMULA, DATA, np.ones(len(DATA), dtype=bool)).fit()
    assert_allclose(cirls.phreg(FORMULA, DATA).fit().params, ones.params)


def test_splitting_follow_up_into_episodes_changes_nothing():
    late = DATA[DATA["time"] > 5]
    first = DATA.assign(start=0, status=DATA["status"] * (DATA["time"] <= 5))
    episodes = pd.concat([first.assign(time=first["time"].clip(upper=5)), late.assign(start=5)])
    split = cirls.phreg(FORMULA, episodes, "status", "start", ties="efron").fit()
    whole = cirls.phreg(FORMULA, DATA, "status", ties="efron").fit()
    assert_allclose(split.params, whole.params, atol=1e-9)


def test_the_jackknife_is_that_of_refits():
    groups = DATA["id"] % 8
    results = cirls.phreg(FORMULA, DATA, "status", strata="s").fit(
        cov_type="cluster-jk", cov_kwds={"groups": groups}
    )
    refits = [
        cirls.phreg(FORMULA, DATA[groups != left_out], "status", strata="s").fit().params
        for left_out in range(8)
    ]
    assert_allclose(results.cov_params(), np.cov(refits, rowvar=False) * 49 / 8, atol=1e-7)


def test_a_level_without_events_has_the_profile_likelihoods_upper_limit():
    data = DATA.assign(status=DATA["status"] * (DATA["g"] != "c"))
    model = cirls.phreg("time ~ g", data, "status")
    with pytest.warns(PerfectSeparationWarning, match=r"g\[T.c\]"):
        results = model.fit()
    theirs = sm.PHReg(data["time"], model.exog, data["status"])

    def profile(value):
        return -optimize.minimize_scalar(lambda b: -theirs.loglike(np.array([b, value]))).fun

    fall = stats.chi2.ppf(0.95, 1) / 2
    limit = optimize.brentq(lambda value: profile(-30) - profile(value) - fall, -10, 0)
    assert_allclose(results.conf_int().loc["g[T.c]"], [-np.inf, limit], atol=1e-3)


def test_survival_is_kept_without_the_data_and_is_unknown_past_follow_up():
    results = cirls.phreg(FORMULA, DATA, "status", strata="s").fit()
    expected = results.survival(NEW, R["times"])
    results.remove_data()
    loaded = pickle.loads(pickle.dumps(results))
    pd.testing.assert_frame_equal(loaded.survival(NEW, R["times"]), expected)
    with pytest.warns(UserWarning, match="past the end of follow-up"):
        loaded.survival(NEW, [1000])
    with pytest.raises(ValueError, match=r"not a stratum.*9"):
        loaded.survival(NEW.assign(s=9), 2)
    assert loaded.survival(NEW.assign(x=[np.nan, 0, 0]), 2).iloc[0].isna().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"status": DATA["status"] + 1}, r"status must be 0 .* or 1 .* but is 2"),
        ({"status": 0}, "no events"),
        ({"entry": DATA["time"] + 1}, "entry must not be after"),
        ({"entry": DATA["time"]}, "An event must come after"),
        ({"time": np.inf}, "infinite"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        cirls.phreg(FORMULA, DATA.assign(**change), "status", "entry")


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="'breslow' or 'efron'"):
        cirls.phreg(FORMULA, DATA, "status", ties="exact")
    with pytest.raises(ValueError, match="one column of times"):
        cirls.phreg("time + status ~ x", DATA)
    with pytest.raises(ValueError, match="no coefficient"):
        cirls.phreg("time ~ 1", DATA, "status")
    with pytest.raises(ValueError, match="cov_type='cluster'"):
        cirls.phreg(FORMULA, DATA, "status").fit(cov_type="HAC", cov_kwds={"maxlags": 2})


@pytest.mark.parametrize("entry", [None, "entry"])
def test_a_variable_that_orders_the_events_is_separation(entry):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"time": rng.uniform(1, 2, 150), "x": rng.normal(size=150)})
    data["entry"] = data.time - rng.uniform(0.1, 1, 150)
    with pytest.warns(PerfectSeparationWarning, match="separation"):
        results = cirls.phreg("time ~ I(-time) + x", data, entry=entry).fit()
    assert results.conf_int().loc["I(-time)", 1] == np.inf


def test_the_highest_row_at_risk_is_that_of_a_direct_search():
    time, entry, values = DATA[["time", "entry", "z"]].to_numpy().T
    strata = pd.factorize(DATA.s)[0]
    sets = RiskSets(time, DATA.status.to_numpy() == 1, entry, strata)
    expected = [
        values[(entry < at) & (at <= time) & (strata == stratum)].max()
        for at, stratum in zip(sets.time, sets.stratum)
    ]
    assert_allclose(values[sets.highest(values)], expected)


def test_a_list_of_strata_is_told_how_to_join_them():
    with pytest.raises(ValueError, match="join them in one string"):
        cirls.phreg(FORMULA, DATA, "status", strata=["s", "g"])
