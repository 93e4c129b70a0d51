"""Every public member that statsmodels gives the model or the results has been thought about."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from cirls_py import ConstrainedGLM

from ..models import simulate

FAMILY, Y, X = simulate("poisson", np.random.default_rng(0))

# These describe the data, or are functions of given coefficients or means.
MODEL_UNAFFECTED = """data df_model df_resid endog endog_names estimate_scale estimate_tweedie_power
exog exog_names exposure exposure_name family freq_weights freq_weights_name get_distribution
hessian hessian_factor information initialize iweights k_constant loglike loglike_mu n_trials nobs
offset offset_name predict scaletype score score_factor score_obs var_weights var_weights_name
wnobs"""
MODEL_CONSTRAINED = "fit fit_constrained from_formula mu scale weights"
MODEL_REFUSED = {
    "fit_regularized": lambda model: model.fit_regularized(alpha=0.01).params,
    "score_test": lambda model: model.score_test(np.r_[1.5, 0, 0, 0], k_constraints=3)[0],
    "fit": lambda model: model.fit(method="newton").params,
}

# These follow from the constrained coefficients, degrees of freedom and scale.
FROM_THE_ESTIMATE = """aic bic bic_deviance bic_llf converged cov_kwds cov_type deviance df_model
df_resid family fit_history fittedvalues get_distribution get_hat_matrix_diag info_criteria
get_influence k_constant llf llf_scaled llnull load method mle_settings model mu nobs null
null_deviance params pearson_chi2 plot_partial_residuals predict pseudo_rsquared remove_data
resid_anscombe resid_anscombe_scaled resid_anscombe_unscaled resid_deviance resid_pearson
resid_response resid_working save scale use_t"""
FROM_THE_TRUNCATED_LAW = {
    "bse": lambda results: results.bse,
    "conf_int": lambda results: results.conf_int(),
    "cov_params": lambda results: results.cov_params(),
    "normalized_cov_params": lambda results: results.normalized_cov_params,
    "pvalues": lambda results: results.pvalues,
    "tvalues": lambda results: results.tvalues,
    "t_test": lambda results: results.t_test("x1 + 1 = 0").pvalue,
    "f_test": lambda results: results.f_test("x1 + 1 = 0").fvalue,
    "wald_test": lambda results: results.wald_test("x1 + 1 = 0", scalar=True).statistic,
    "get_margeff": lambda results: results.get_margeff().margeff_se,
    "get_prediction": lambda results: results.get_prediction().se_mean,
}
THROUGH_THOSE = "summary summary2 t_test_pairwise wald_test_terms"
RESULTS_REFUSED = {
    "score_test": lambda results: results.score_test(X[:, 1:2] ** 2)[0],
    "plot_added_variable": lambda results: results.plot_added_variable(1).axes[0].get_ylim(),
    "plot_ceres_residuals": lambda results: results.plot_ceres_residuals(1).axes[0].get_ylim(),
    "t_test": lambda results: results.t_test("x1", cov_p=np.eye(4)).pvalue,
    "wald_test": lambda results: results.wald_test("x1", cov_p=np.eye(4), scalar=True).pvalue,
    "cov_params": lambda results: results.cov_params(scale=2.0),
}

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
PLAIN = sm.GLM(Y, X, FAMILY).fit(tol=1e-13)


def bound():
    """A model whose bounds are half a standard error from the unconstrained estimate."""
    lb, ub = PLAIN.params[1] + PLAIN.bse[1] * np.array([-0.5, 0.5])
    return ConstrainedGLM(Y, X, FAMILY, Cmat=[0, 1, 0, 0], lb=lb, ub=ub)


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def test_no_member_is_overlooked():
    known = {*MODEL_UNAFFECTED.split(), *MODEL_CONSTRAINED.split(), *MODEL_REFUSED}
    assert public(PLAIN.model) - known == set()
    known = {*FROM_THE_ESTIMATE.split(), *THROUGH_THOSE.split(), "initialize"}
    assert public(PLAIN) - known - {*FROM_THE_TRUNCATED_LAW, *RESULTS_REFUSED} == set()
    results = bound().fit()
    assert [name for name in public(PLAIN) if not hasattr(results, name)] == []
    assert [name for name in public(PLAIN.model) if not hasattr(results.model, name)] == []


@pytest.mark.parametrize("get", FROM_THE_TRUNCATED_LAW.values(), ids=FROM_THE_TRUNCATED_LAW)
def test_uncertainty_sees_a_bound_that_does_not_bind(get):
    results = bound().fit()
    assert_allclose(results.params, PLAIN.params)
    assert not np.allclose(get(results), get(PLAIN), rtol=0.02, atol=0)


@pytest.mark.parametrize("call", MODEL_REFUSED.values(), ids=MODEL_REFUSED)
def test_model_refuses_or_is_statsmodels(call):
    for model in (bound(), ConstrainedGLM(Y, X, FAMILY, penalty=np.eye(4))):
        with pytest.raises(NotImplementedError, match="not available under constraints"):
            call(model)
    assert_allclose(call(ConstrainedGLM(Y, X, FAMILY)), call(sm.GLM(Y, X, FAMILY)), 1e-6)


@pytest.mark.parametrize("call", RESULTS_REFUSED.values(), ids=RESULTS_REFUSED)
def test_results_refuse_or_are_statsmodels(call):
    with pytest.raises(NotImplementedError, match="not available under"):
        call(bound().fit())
    assert_allclose(call(ConstrainedGLM(Y, X, FAMILY).fit()), call(PLAIN), 1e-5)


def test_members_that_need_only_the_estimate():
    results = bound().fit()
    assert_allclose(results.model.weights, PLAIN.model.weights, 1e-6)
    assert_allclose(*(r.plot_partial_residuals(1).axes[0].get_ylim() for r in (results, PLAIN)))
    with pytest.raises(NotImplementedError):
        results.initialize(results.model, results.params)
