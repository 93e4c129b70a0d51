"""Replaced variance functions, and subclasses of links and families."""

import copy
import pickle

import dask.array as da
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.genmod.families import varfuncs

import cirls_py as cirls

from ..models import FAMILIES, F, L, assert_fit_is_optimal, simulate, steps
from .test_statsmodels import assert_same, converged

MEMBERS = ["params", "bse", "scale", "deviance", "pearson_chi2", "llf", "null_deviance"]


class Wedderburn(varfuncs.VarianceFunction):
    def __call__(self, mu):
        return (mu * (1 - mu)) ** 2

    def deriv(self, mu):
        return 2 * mu * (1 - mu) * (1 - 2 * mu)


@pytest.mark.parametrize(
    "name, variance",
    [
        ("poisson", varfuncs.mu_squared),
        ("poisson", varfuncs.mu_cubed),
        ("poisson", varfuncs.constant),
        ("poisson", lambda mu: mu + 0.3 * mu**1.5),
        ("poisson", lambda mu: 3 * mu),
        ("poisson-identity", varfuncs.Power(1.5)),
        ("gaussian", varfuncs.mu),
        ("gaussian", lambda mu: 1 + mu**2),
        ("gaussian-log", varfuncs.mu_squared),
        ("logit", Wedderburn()),
        ("logit", varfuncs.constant),
        ("probit", varfuncs.mu),
        ("gamma", varfuncs.mu),
        ("gamma-log", varfuncs.mu_cubed),
        ("inverse-gaussian-log", varfuncs.mu_squared),
        ("negative-binomial", varfuncs.NegativeBinomial(2.0)),
        ("tweedie", varfuncs.Power(1.1)),
    ],
)
@pytest.mark.filterwarnings("ignore:The log-likelihood, AIC and BIC")
def test_a_replaced_variance_equals_statsmodels(name, variance):
    rng = np.random.default_rng(0)
    family, y, X = simulate(name, rng)
    weights = rng.uniform(0.5, 2, len(y))
    family.variance = variance
    for scale in (None, "X2", "dev"):
        ours = cirls.ConstrainedGLM(y, X, family, var_weights=weights).fit(scale=scale)
        assert_same(
            ours, converged(sm.GLM(y, X, family, var_weights=weights), scale=scale), MEMBERS
        )
    assert_fit_is_optimal(cirls.ConstrainedGLM(y, X, family, Cmat=steps(4)).fit(), y, X, family)


def test_a_replaced_variance_with_trials_a_sandwich_and_dask():
    rng = np.random.default_rng(1)
    family, _, X = simulate("logit", rng)
    wins = rng.binomial(6, special.expit(X @ [-1, 0.5, 0, 1]))
    counts, family.variance = np.c_[wins, 6 - wins], Wedderburn()
    theirs = converged(sm.GLM(counts, X, family), cov_type="HC0")
    assert_same(cirls.ConstrainedGLM(counts, X, family).fit(cov_type="HC0"), theirs, MEMBERS)
    lazy = cirls.distributed.fit(counts, da.from_array(X, 100), family)
    assert_same(lazy, converged(sm.GLM(counts, X, family)), MEMBERS[:-1])


class Squared(F.Poisson):
    def __init__(self):
        F.Family.__init__(self, L.Log(), varfuncs.mu_squared)


class Reweighted(F.Poisson):
    def weights(self, mu):
        return super().weights(mu) / (1 + mu)


class Renamed(F.Poisson):
    pass


def with_another_alpha():
    family = F.NegativeBinomial(alpha=0.3)
    family.alpha = 2.0
    return family


@pytest.mark.parametrize("make", [Squared, Reweighted, Renamed, with_another_alpha])
def test_a_changed_family_equals_statsmodels(make):
    _, y, X = simulate("poisson", np.random.default_rng(2))
    assert_same(cirls.ConstrainedGLM(y, X, make()).fit(), converged(sm.GLM(y, X, make())), MEMBERS)


class Guessing(L.CDFLink):
    """Overrides nothing but the inverse."""

    def inverse(self, z):
        return 0.5 + 0.5 * self.dbn.cdf(z)


class WholeGuessing(Guessing):
    def __call__(self, p):
        return self.dbn.ppf(self._clean(2 * p - 1))

    def deriv(self, p):
        return 2 / self.dbn.pdf(self(p))

    def inverse_deriv(self, z):
        return 0.5 * self.dbn.pdf(z)


class Lapsing(L.Logit):
    def inverse(self, z):
        return 0.1 + 0.8 * np.exp(z) / (1 + np.exp(z))


class Softplus(L.Power):
    """Inherits the identity's derivatives of the inverse."""

    def __call__(self, p):
        return np.log(np.expm1(p))

    def inverse(self, z):
        return np.logaddexp(0, z)

    def deriv(self, p):
        return -1 / np.expm1(-p)


class Shifted(L.Log):
    def inverse(self, z):
        return 2 - z


def patched():
    link = L.Logit()
    link.inverse = stats.norm.cdf
    return link


@pytest.mark.parametrize("make", [Guessing, WholeGuessing, Lapsing, patched, Softplus, Shifted])
def test_a_subclass_of_a_link_maximises_its_own_likelihood(make):
    rng, link = np.random.default_rng(3), make()
    X = np.c_[np.ones(600), rng.uniform(-1, 1, (600, 2))]
    truth, counts = np.array([-0.3, 1.2, -0.7]), make in (Softplus, Shifted)
    family = (F.Poisson if counts else F.Binomial)(link, check_link=False)
    law = stats.poisson if counts else stats.bernoulli
    y = law.rvs(link.inverse(X @ truth), random_state=rng)

    def loss(params):
        return -law.logpmf(y, np.maximum(link.inverse(X @ params), 1e-9)).sum()

    for upper in (np.inf, -1.0):
        bounds = [(None, None), (None, None), (None, upper)]
        start = np.minimum(truth, [np.inf, np.inf, upper])
        best = optimize.minimize(loss, start, method="SLSQP", bounds=bounds, tol=1e-13)
        results = cirls.ConstrainedGLM(y, X, family, Cmat=[0, 0, 1], lb=-np.inf, ub=upper).fit()
        assert results.converged and -results.llf <= best.fun + 1e-7
        assert_allclose(results.params, best.x, atol=1e-4)
    if make in (WholeGuessing, Softplus):
        ours = pickle.loads(pickle.dumps(cirls.ConstrainedGLM(y, X, family).fit()))
        assert_same(ours, converged(sm.GLM(y, X, family), start_params=truth), MEMBERS[:-1])


@pytest.mark.parametrize("name", FAMILIES)
def test_a_subclass_that_changes_nothing_has_its_parents_fit_and_domain(name):
    family, y, X = simulate(name, np.random.default_rng(4))
    other, link = copy.copy(family), copy.copy(family.link)
    link.__class__, other.link = type("Same", (type(link),), {}), link
    models = [cirls.ConstrainedGLM(y, X, each, Cmat=steps(4)) for each in (family, other)]
    for attribute in ("means", "domain"):
        assert_allclose(*(getattr(model._derivatives, attribute) for model in models))
    fits = [model.fit(cov_type="HC0") for model in models]
    assert_allclose(fits[0].params, fits[1].params, 1e-6, 1e-9)
    assert_allclose(fits[0].uncons().bse, fits[1].uncons().bse, 1e-6)


def test_a_link_that_reaches_no_valid_mean_is_refused():
    link = L.Log()
    link.inverse = lambda z: -np.exp(z)
    with pytest.raises(ValueError, match="gives no means that the Poisson family allows"):
        cirls.ConstrainedGLM([1, 2], [1, 1], F.Poisson(link)).fit()


@pytest.mark.parametrize(
    "link, law", [(L.Probit, stats.norm), (L.CLogLog, stats.gumbel_l), (L.LogLog, stats.gumbel_r)]
)
@pytest.mark.parametrize("eta", [-300.0, -30.0, -2.0, 0.0, 0.5, 30.0, 300.0])
def test_binomial_tails_stay_finite_and_exact(link, law, eta):
    def half_deviance(eta):
        return -0.3 * law.logcdf(eta) - 0.7 * law.logsf(eta)

    derivatives = cirls.ConstrainedGLM([0, 1], [1, 1], F.Binomial(link()))._derivatives
    points = eta + np.array([0, -1e-4, 1e-4])
    terms = [derivatives.terms(np.array([0.3]), np.array([x]), None, True) for x in points]
    (deviance, score, weight), below, above = terms
    assert_allclose(deviance / 2, half_deviance(eta))
    assert_allclose(score, (below[0] - above[0]) / 4e-4, 1e-6)
    assert_allclose(weight, (below[1] - above[1]) / 2e-4, 1e-6, 1e-10)


@pytest.mark.parametrize("make", [F.Gaussian, F.Poisson, F.Binomial])
def test_unchanged_families_keep_their_closed_forms_when_loaded(make):
    model = cirls.ConstrainedGLM([0, 1], [1, 1], make())
    assert pickle.loads(pickle.dumps(model))._derivatives.canonical
