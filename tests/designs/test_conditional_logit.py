"""Conditional logistic regression against R's survival, statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.tools.sm_exceptions import CollinearityWarning, PerfectSeparationWarning

import cirls_py as cirls

from .cases import DATA, R, assert_matches_r, assert_maximises


def pairs(exposed_case, exposed_control, concordant=7):
    """Return matched pairs, from the counts in which only the case or the control is exposed."""
    x = [1, 0] * exposed_case + [0, 1] * exposed_control + [1, 1] * concordant
    row = np.arange(len(x))
    return pd.DataFrame({"x": x, "case": 1 - row % 2, "pair": row // 2})


@pytest.mark.parametrize(("kind", "offset"), [("plain", None), ("offset", "o")])
def test_agrees_with_clogit_on_sets_with_several_cases(kind, offset):
    results = cirls.conditional_logit("case ~ g + x + z", DATA, "set", offset=offset).fit()
    assert_matches_r(results, R["clogit"][kind])


def test_agrees_with_clogit_on_choices_clustered_by_person():
    model = cirls.conditional_logit("chosen ~ g + x + z", DATA, "choice")
    assert_matches_r(model.fit(), R["clogit"]["choice"])
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": DATA["person"]})
    assert_allclose(clustered.cov_params(), R["clogit"]["choice"]["clustered"], atol=1e-7)


def test_matched_pairs_give_the_ratio_of_the_discordant():
    results = cirls.conditional_logit("case ~ x", pairs(46, 6), "pair").fit()
    assert_allclose(np.exp(results.params["x"]), 46 / 6)
    assert_allclose(results.bse["x"], (1 / 46 + 1 / 6) ** 0.5)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_is_optimal_by_statsmodels_score():
    stated = [cirls.shape("g", "dec"), "x <= 0.5"]
    model = cirls.conditional_logit("case ~ g + x + z", DATA, "set", constraints=stated)
    theirs = ConditionalLogit(DATA["case"], model.exog, groups=DATA["set"])
    results = model.fit()
    assert_maximises(results, theirs.score)
    assert_allclose(results.llf, theirs.loglike(results.params.to_numpy()))
    assert_allclose(theirs.score(results.uncons().params.to_numpy()), 0, atol=1e-6)


def test_predicts_each_rows_chance_within_its_set():
    results = cirls.conditional_logit("chosen ~ x + z", DATA, "choice").fit()
    eta = DATA[["x", "z"]] @ results.params
    expected = eta.groupby(DATA["choice"]).transform(special.softmax)
    assert_allclose(results.predict(), expected)

    new = DATA.sample(frac=1, random_state=0).assign(choice=lambda rows: rows["choice"] + 1000)
    assert_allclose(results.predict(new).sort_index(), expected)
    new.loc[0, "x"] = np.nan
    in_its_set = new["choice"] == new.loc[0, "choice"]
    assert results.predict(new).isna().equals(in_its_set)
    with pytest.raises(ValueError, match="choice"):
        results.predict(new.drop(columns="choice"))


def test_no_exposed_control_is_separation_with_a_finite_lower_limit():
    with pytest.warns(PerfectSeparationWarning):
        results = cirls.conditional_logit("case ~ x", pairs(12, 0), "pair").fit()
    # The log-likelihood is 12 * log(expit(b)), and falls by 3.84 / 2 at the limit.
    limit = special.logit(np.exp(-special.chdtri(1, 0.05) / 24))
    assert_allclose(results.conf_int().loc["x"], [limit, np.inf], atol=1e-3)


def test_a_matching_variable_is_named_as_unidentified():
    data = pairs(20, 9).assign(age=lambda rows: 30.1 + rows["pair"])
    with pytest.warns(CollinearityWarning, match="age does not vary within"):
        results = cirls.conditional_logit("case ~ x + age", data, "pair").fit()
    assert_allclose(np.exp(results.params["x"]), 20 / 9)
    assert np.isnan(results.bse["age"])


def test_the_summary_counts_the_sets_that_say_nothing():
    data = pairs(20, 9)
    data.loc[data["pair"] < 3, "case"] = 0
    summary = cirls.conditional_logit("case ~ x", data, "pair").fit().summary()
    assert "3 of 36 sets" in str(summary)


def test_bad_input_is_named():
    data = pairs(20, 9)
    with pytest.raises(ValueError, match="No set has both a case and a control"):
        cirls.conditional_logit("case ~ x", data, "case")
    with pytest.raises(ValueError, match=r"must be 0 .* or 1 .* but is 2"):
        cirls.conditional_logit("case ~ x", data.assign(case=data["case"] + 1), "pair")
    with pytest.raises(ValueError, match="one column"):
        cirls.conditional_logit("case + pair ~ x", data, "pair")
    with pytest.raises(ValueError, match="whole sets"):
        groups = np.arange(len(data)) % 35
        model = cirls.conditional_logit("case ~ x", data, "pair")
        model.fit(cov_type="cluster", cov_kwds={"groups": groups})
