"""Absolute penalties on the models that are not GLMs of independent rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.discrete.conditional_models import ConditionalLogit

import cirls_py as cirls
from cirls_py import fuse, lasso

from ..designs.cases import DATA
from ..designs.test_shared import CountModel, every_model
from .cases import CASES, sample
from .test_optimum import STORED


def test_cox_agrees_with_glmnet():
    X, status, time = sample("cox")
    data = pd.DataFrame(X).add_prefix("x")
    formula = "time ~ " + " + ".join(data)
    penalty = lasso(lam=CASES["cox"].lam)
    res = cirls.phreg(formula, data.assign(time=time), status, penalty=penalty).fit()
    assert_allclose(res.params, STORED["cox"]["glmnet"], rtol=0, atol=1e-6)


@every_model
def test_every_model_chooses_reports_and_saves(make):
    res = make("g + x + z", penalty=lasso(lam="bic")).fit()
    lam, _, criterion = res.path.iloc[0]
    heaviest = make("g + x + z", penalty=lasso(lam=lam)).fit()
    assert not heaviest.params[: heaviest.params.index.get_loc("z") + 1].any()
    assert heaviest.bic - res.bic == pytest.approx(criterion - res.path.criterion.min(), abs=1e-2)

    limits = res.conf_int()
    both = np.column_stack([make("g + x + z").fit().conf_int(), res.params])
    assert_allclose(limits, np.column_stack([both.min(axis=1), both.max(axis=1)]), atol=1e-6)
    res.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(res)).conf_int(), limits)


@every_model
def test_every_model_holds_each_row_out_once(make):
    likelihood = make("x + z")._likelihood()
    folds = likelihood.folds(5, np.random.default_rng(0))
    assert sum(fold.training.nobs for fold in folds) == 4 * likelihood.nobs
    assert all(fold.training.nobs < likelihood.nobs for fold in folds)


def test_matched_sets_are_held_out_whole():
    data = DATA[DATA.groupby("set").case.transform("nunique") == 2]
    res = cirls.conditional_logit("case ~ x + z", data, "set", penalty=lasso()).fit(seed=2)
    sets = pd.factorize(data["set"], sort=True)[0]
    fold = (np.random.default_rng(2).permutation(sets.max() + 1) % 5)[sets]
    lam, _, criterion = res.path.iloc[4]
    total = 0.0
    for k in range(5):
        penalty = lasso(lam=0.8 * lam)
        trained = cirls.conditional_logit("case ~ x + z", data[fold != k], "set", penalty=penalty)
        held = data[fold == k]
        peer = ConditionalLogit(held.case, held[["x", "z"]], groups=held["set"])
        total -= 2 * peer.loglike(trained.fit().params.to_numpy())
    assert criterion == pytest.approx(total, abs=1e-2)


def test_constrain_is_the_fit_itself_for_least_squares():
    formula = "time ~ g + x + z"
    stated = {"constraints": "x <= 0", "penalty": [fuse("g", "bic"), lasso("z", lam=3)]}
    res = cirls.constrain(smf.ols(formula, DATA).fit(), **stated)
    assert_allclose(res.params, cirls.glm(formula, DATA, **stated).fit().params, atol=1e-8)


def test_what_has_no_units_or_no_size_says_so():
    with pytest.raises(NotImplementedError, match=r"cannot divide\. Use lam='bic'"):
        CountModel.from_formula("time ~ x", DATA, penalty=lasso()).fit()
    estimate = pd.Series({"const": 1.0, "a": 3.0, "b": 0.5})
    with pytest.raises(ValueError, match="needs the number of observations"):
        cirls.constrain(estimate, np.eye(3), penalty=lasso(lam="bic"))
    assert cirls.constrain(estimate, np.eye(3), penalty=lasso(lam=1)).params.tolist() == [1, 2, 0]
