"""A fit with absorbed factors is the fit with their indicators."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.tools.sm_exceptions import CollinearityWarning, PerfectSeparationWarning

import cirls_py as cirls
from cirls_py._likelihoods.absorbed import connections
from cirls_py._likelihoods.absorbed.equations import NormalEquations
from cirls_py._likelihoods.absorbed.factors import Factors

from .panels import F, assert_same_fit, both, panel

DATA = panel()
LOG = F.links.Log()
FAMILIES = {
    "gaussian": ("normal", F.Gaussian()),
    "poisson": ("count", F.Poisson()),
    "logit": ("binary", F.Binomial()),
    "probit": ("binary", F.Binomial(F.links.Probit())),
    "gamma": ("size", F.Gamma()),
    "gamma-log": ("size", F.Gamma(LOG)),
    "inverse-gaussian": ("size", F.InverseGaussian()),
    "gaussian-log": ("size", F.Gaussian(LOG)),
    "negative-binomial": ("spread", F.NegativeBinomial(alpha=0.5)),
    "tweedie": ("cost", F.Tweedie(var_power=1.5)),
}

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")


@pytest.mark.parametrize("absorb", ["a", ["b", "a", "c"]], ids=["one", "three"])
@pytest.mark.parametrize("kind", FAMILIES)
def test_every_family_equals_statsmodels_with_indicators(kind, absorb):
    response, family = FAMILIES[kind]
    extras = {"family": family, "offset": DATA.o, "var_weights": DATA.w, "freq_weights": DATA.f}
    ours = cirls.glm(f"{response} ~ x + z", DATA, absorb=absorb, **extras).fit()
    formula = f"{response} ~ x + z + " + " + ".join(f"C({name})" for name in absorb)
    start = cirls.glm(formula, DATA, **extras).fit().params * 0.99
    theirs = smf.glm(formula, DATA, **extras).fit(start.to_numpy(), tol=1e-13)
    assert_same_fit(ours, theirs)
    assert_allclose([ours.llf, ours.aic], [theirs.llf, theirs.aic], 1e-6)


@pytest.mark.parametrize("kind", ["gaussian", "poisson", "probit"])
def test_constraints_and_their_intervals(kind):
    response, family = FAMILIES[kind]
    constraints = ["z >= 0", cirls.shape("dose", "inc")]
    formula = f"{response} ~ x + z + C(dose)"
    fit = {"ci_method": "profile"}
    ours, theirs = both(formula, DATA, ["a", "b"], fit, family=family, constraints=constraints)
    assert len(ours.active_cons) >= 2
    assert_same_fit(ours, theirs)
    assert_allclose(ours.lagrange, theirs.lagrange, atol=1e-5)
    limits = ["effect", "lower", "upper"]
    assert_allclose(ours.effect("dose")[limits], theirs.effect("dose")[limits], atol=1e-6)


def test_likelihood_intervals():
    ours, theirs = both("count ~ x + z", DATA[:80], "b", family=F.Poisson(), constraints="z >= 0")
    expected = theirs.conf_int(method="likelihood").loc[["x", "z"]]
    assert_allclose(ours.conf_int(method="likelihood"), expected, atol=1e-5)


@pytest.mark.parametrize("penalty", [None, cirls.ridge("dose", lam=5.0)], ids=["ml", "reml"])
@pytest.mark.parametrize(
    ("response", "family", "parameter"),
    [("spread", cirls.NegativeBinomial(), "alpha"), ("cost", cirls.Tweedie(), "var_power")],
)
def test_estimated_families(response, family, parameter, penalty):
    formula = f"{response} ~ x + C(dose)"
    ours, theirs = both(formula, DATA, ["a", "b"], family=family, penalty=penalty)
    assert_allclose(getattr(ours.family, parameter), getattr(theirs.family, parameter), 1e-5)
    assert_same_fit(ours, theirs, 1e-5)


@pytest.mark.parametrize("kind", ["gaussian", "poisson", "logit"])
def test_reml_chooses_the_same_weight(kind):
    response, family = FAMILIES[kind]
    data = DATA.assign(u=np.arcsin(np.clip(DATA.x / 2, -1, 1)) ** 3)
    penalty = cirls.roughness("u", lam="reml")
    formula = f"{response} ~ bs(u, df=8)"
    ours, theirs = both(formula, data, ["a", "b"], family=family, penalty=penalty)
    assert_allclose([*ours.lam.values()], [*theirs.lam.values()], 0.02)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=5e-3)
    assert_allclose(ours.df_resid, theirs.df_resid, atol=0.02)


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds"),
    [
        ("HC0", None),
        ("cluster", {"groups": DATA.cluster}),
        ("cluster", {"groups": DATA[["cluster", "a"]].to_numpy()}),
        ("HAC", {"maxlags": 3, "use_correction": True}),
    ],
)
@pytest.mark.parametrize("kind", ["poisson", "gamma-log"])
@pytest.mark.filterwarnings("ignore:There are only")
def test_robust_covariances_equal_statsmodels(kind, cov_type, cov_kwds):
    response, family = FAMILIES[kind]
    robust = {"cov_type": cov_type, "cov_kwds": cov_kwds}
    ours = cirls.glm(f"{response} ~ x + z", DATA, family=family, absorb=["a", "b"]).fit(**robust)
    theirs = smf.glm(f"{response} ~ x + z + C(a) + C(b)", DATA, family=family)
    expected = theirs.fit(tol=1e-13, **robust).cov_params().loc[["x", "z"], ["x", "z"]]
    assert_allclose(ours.cov_params(), expected, 1e-5)


@pytest.mark.parametrize("groups", ["a", "b"], ids=["of whole levels", "across levels"])
@pytest.mark.filterwarnings("ignore:There are only")
def test_jackknife_equals_refits(groups):
    def fit(data, **options):
        return cirls.glm("count ~ x + z", data, family=F.Poisson(), absorb="a").fit(**options)

    ours = fit(DATA, cov_type="cluster-jk", cov_kwds={"groups": DATA[groups]})
    refits = np.array([fit(DATA[DATA[groups] != g]).params for g in DATA[groups].unique()])
    expected = np.cov(refits.T, ddof=0) * (len(refits) - 1)
    assert_allclose(ours.cov_params(), expected, 1e-5)


def test_combinations_arrays_and_missing_labels():
    data = DATA.assign(cell=DATA.b.astype(str) + DATA.c.astype(str), b=DATA.b.where(DATA.z < 2))
    complete = data.dropna()
    theirs = smf.glm("count ~ x + z + C(cell)", complete, family=F.Poisson()).fit()
    assert_same_fit(
        cirls.glm("count ~ x + z", data, family=F.Poisson(), absorb="b:c").fit(), theirs
    )
    y, X = complete["count"], complete[["x", "z"]]
    for absorb in (complete.cell, list(complete.cell), [complete.cell.to_numpy()]):
        assert_same_fit(cirls.ConstrainedGLM(y, X, family=F.Poisson(), absorb=absorb).fit(), theirs)
    two = cirls.ConstrainedGLM(y, X, family=F.Poisson(), absorb=complete[["a", "c"]]).fit()
    assert list(two.absorbed) == ["a", "c"]
    assert two.df_resid == len(y) - 2 - 12 - 2


def test_blocks_a_pilot_fit_and_a_sparse_design():
    rng = np.random.default_rng(1)
    levels = rng.integers(3000, size=30_000)
    X = rng.normal(size=(30_000, 24)) * (rng.random((30_000, 24)) < 0.1)
    y = rng.poisson(np.exp(0.2 * X[:, 0] + rng.normal(size=3000)[levels]))
    dense = cirls.ConstrainedGLM(y, X, family=F.Poisson(), absorb=levels).fit()
    assert len(dense._likelihood().source.blocks) > 2
    residuals = y - dense.fittedvalues
    assert_allclose(residuals @ X, 0, atol=1e-6)
    assert_allclose(np.bincount(levels, residuals), 0, atol=1e-9)
    compact = cirls.ConstrainedGLM(y, sparse.csr_array(X), F.Poisson(), absorb=levels).fit()
    assert_allclose(compact.params, dense.params, atol=1e-9)
    assert_allclose(compact.bse, dense.bse, 1e-9)
    pilot = dense._likelihood().subsample(2)
    assert 0.2 < pilot.count / dense.nobs < 0.8


def test_columns_that_vary_little_within_levels_keep_their_digits():
    data = DATA.assign(far=DATA.x + 1e7 * (1 + DATA.a + DATA.b))
    near = cirls.glm("count ~ x + z", data, family=F.Poisson(), absorb=["a", "b"]).fit()
    far = cirls.glm("count ~ far + z", data, family=F.Poisson(), absorb=["a", "b"]).fit()
    assert_allclose([far.params, far.bse], [near.params, near.bse], 1e-6)


# Degrees of freedom


def test_degrees_of_freedom_by_connected_components():
    data = DATA.assign(b=DATA.b + 5 * (DATA.a % 3), nested=DATA.a // 4)
    for absorb in (["a", "b"], ["a", "nested"], ["a", "b", "nested", "c"]):
        ours = cirls.glm("normal ~ x", data, absorb=absorb).fit()
        design = np.column_stack([data.x, *(pd.get_dummies(data[name]) for name in absorb)])
        assert ours.df_resid == ours.model.df_resid == len(data) - np.linalg.matrix_rank(design)
        assert "approximate" not in str(ours.summary())


def test_a_bound_on_the_rank_is_called_approximate(monkeypatch):
    data = DATA.assign(ab=DATA.a * 5 + DATA.b, bc=DATA.b * 3 + DATA.c, ac=DATA.a * 3 + DATA.c)
    exact = cirls.glm("normal ~ x", data, absorb=["ab", "bc", "ac"]).fit()
    monkeypatch.setattr(connections, "_MOST_LEVELS_FOR_RANK", 0)
    bound = cirls.glm("normal ~ x", data, absorb=["ab", "bc", "ac"]).fit()
    assert exact.df_resid - 5 <= bound.df_resid < exact.df_resid
    assert "approximate" in str(bound.summary())


def test_a_long_chain_of_levels_is_solved():
    first = np.repeat(np.arange(1500), 2)
    factors = Factors([first, first + np.tile([0, 1], 1500)], [1500, 1501])
    values = np.random.default_rng(0).normal(size=3000)
    effects = NormalEquations(factors, np.ones(3000)).solve(factors.sums(values), 1e-22)
    assert_allclose(factors.spread(effects), values, atol=1e-7)  # a tree fits every row


# Rows that carry no information


@pytest.mark.parametrize("absorb", [["a"], ["a", "b"]])
def test_levels_without_events_leave_the_fit_and_the_scale(absorb):
    data = DATA.assign(count=DATA["count"].where(DATA.a > 2, 0))
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": data.cluster}}
    model = cirls.glm("count ~ x + z", data, family=F.Poisson(), absorb=absorb)
    ours = model.fit(scale="X2")
    kept = data[data.a > 2]
    formula = "count ~ x + z + " + " + ".join(f"C({name})" for name in absorb)
    plain = smf.glm(formula, kept, family=F.Poisson())
    theirs = plain.fit(scale="X2", tol=1e-13)
    for name in ("scale", "df_resid", "nobs", "deviance", "null_deviance"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-7)
    clustered = plain.fit(cov_type="cluster", cov_kwds={"groups": kept.cluster})
    assert_allclose(model.fit(**robust).bse, clustered.bse[["x", "z"]], 1e-6)
    assert (ours.absorbed["a"][:3] == -np.inf).all()
    for zeros in (ours.fittedvalues, ours.resid_pearson, ours.resid_deviance, ours.predict(data)):
        assert (zeros[data.a <= 2] == 0).all()
    summary = " ".join(str(ours.summary()).split())
    assert f"{len(data) - len(kept)} rows carry no information" in summary
    assert "no informative row: 3 of a" in summary


def test_binary_levels_are_left_out_in_turn():
    data = DATA.copy()
    data.loc[data.b == 0, "binary"] = 1.0
    data.loc[data.a == 0, "binary"] = 0.0  # only then does b = 0 have nothing but events
    ours = cirls.glm("binary ~ x", data, family=F.Binomial(), absorb=["a", "b"]).fit()
    kept = data[(data.a > 0) & (data.b > 0)]
    theirs = smf.glm("binary ~ x + C(a) + C(b)", kept, family=F.Binomial()).fit()
    assert_allclose([ours.params["x"], ours.llf], [theirs.params["x"], theirs.llf], 1e-7)
    assert ours.nobs == len(kept)
    assert (ours.fittedvalues == data.binary).drop(kept.index).all()


def test_rows_that_several_factors_separate_together():
    # Every level has events, but not the rows that join the two halves, all in one direction.
    two = DATA[(DATA.a < 6) | (DATA.b >= 3)].copy()
    joining = (two.a < 6) & (two.b >= 3)
    two.loc[joining, "count"] = 0
    ours = cirls.glm("count ~ x", two, family=F.Poisson(), absorb=["a", "b"]).fit()
    assert ours.nobs == (~joining).sum()
    # No two of these factors separate the rows with a + b + c = 2.
    three = DATA.assign(a=DATA.a % 2, b=DATA.b % 2, c=DATA.c % 2)
    three = three[three.a + three.b + three.c > 0]
    total = three.a + three.b + three.c
    three = three.assign(count=three["count"].where(total == 1, 0))[total < 3]
    ours = cirls.glm("count ~ x", three, family=F.Poisson(), absorb=["a", "b", "c"]).fit()
    kept = three[three.a + three.b + three.c == 1]
    theirs = smf.glm("count ~ x + C(a) + C(c)", kept, family=F.Poisson()).fit()
    assert_allclose([ours.params["x"], ours.df_resid], [theirs.params["x"], theirs.df_resid], 1e-7)


@pytest.mark.parametrize("absorb", ["a", ["a", "b"]])
def test_separation_of_a_coefficient_is_reported(absorb):
    data = DATA.assign(count=DATA["count"].where(DATA.dose < 3, 0))
    with pytest.warns(PerfectSeparationWarning, match=r"infinity: C\(dose\)\[T.3\]\."):
        ours = cirls.glm("count ~ x + C(dose)", data, family=F.Poisson(), absorb=absorb).fit(
            scale="X2"
        )
    kept = data[data.dose < 3]
    rest = cirls.glm("count ~ x + C(dose)", kept, family=F.Poisson(), absorb=absorb).fit(scale="X2")
    assert_allclose(ours.params[rest.params.index], rest.params, atol=1e-5)
    assert_allclose(ours.scale, rest.scale, 1e-5)


# Warnings and errors


@pytest.mark.parametrize("absorb", ["a", ["a", "b"]])
def test_an_absorbed_column_is_named(absorb):
    data = DATA.assign(age=np.sqrt(DATA.a) + (0.1 * DATA.b if len(absorb) > 1 else 0))
    with pytest.warns(CollinearityWarning, match="leave no variation in age,") as caught:
        ours = cirls.glm("count ~ x + age", data, family=F.Poisson(), absorb=absorb).fit()
    assert len(caught) == 1
    without = cirls.glm("count ~ x", data, family=F.Poisson(), absorb=absorb).fit()
    assert_allclose([ours.bse["x"], ours.df_resid], [without.bse["x"], without.df_resid], 1e-7)
    assert np.isnan(ours.bse["age"])
    with pytest.warns(UserWarning, match="leave no variation in age,"):
        penalty = cirls.ridge("age", lam=1.0)
        cirls.glm("count ~ x + age", data, family=F.Poisson(), absorb=absorb, penalty=penalty).fit()


def test_an_absorbed_combination_of_columns_is_not_identified():
    data = DATA.assign(cohort=2000.3 + np.sqrt(DATA.a) + 0.7 * DATA.b - DATA.z)
    with pytest.warns(CollinearityWarning, match="not identified: z, cohort.*is absorbed"):
        ours = cirls.glm(
            "count ~ x + z + cohort", data, family=F.Poisson(), absorb=["a", "b"]
        ).fit()
    without = cirls.glm("count ~ x + z", data, family=F.Poisson(), absorb=["a", "b"]).fit()
    assert_allclose([ours.bse["x"], ours.df_resid], [without.bse["x"], without.df_resid], 1e-6)


@pytest.mark.parametrize(
    ("formula", "stated"),
    [
        ("normal ~ x", {"constraints": cirls.shape("a", "inc")}),
        ("normal ~ x", {"constraints": cirls.zerosum("C(a)")}),
        ("normal ~ x", {"constraints": "C(a)[T.1] >= 0"}),
        ("normal ~ x", {"constraints": "Intercept >= 0"}),
        ("normal ~ x", {"Cmat": {"a": np.eye(11)}}),
        ("normal ~ x", {"penalty": cirls.ridge("a")}),
        ("normal ~ x + C(a)", {"constraints": cirls.shape("a", "inc")}),
    ],
)
def test_a_constraint_on_an_absorbed_factor_says_why_not(formula, stated):
    with pytest.raises(cirls.ConstraintError, match="no coefficient.*take it out of absorb"):
        cirls.glm(formula, DATA, absorb="a", **stated).fit()


@pytest.mark.parametrize(
    ("formula", "absorb", "error", "message"),
    [
        ("count ~ x", "clustr", ValueError, "not a column.*cluster"),
        ("count ~ x", ["a", "a:q"], ValueError, "'q' is not a column"),
        ("count ~ x", np.arange(7), ValueError, "absorb has 7 rows"),
        ("count ~ x", 3, TypeError, "absorb must be"),
        ("count ~ 1", "a", ValueError, "no coefficient"),
        ("I(0 * count) ~ x", "a", ValueError, "No absorbed level carries information"),
    ],
)
def test_bad_input(formula, absorb, error, message):
    with pytest.raises(error, match=message):
        cirls.glm(formula, DATA, family=F.Poisson(), absorb=absorb).fit()


def test_an_optimum_on_the_edge_of_the_domain_is_refused():
    data = DATA.assign(count=DATA["count"].where(DATA.a > 0, 0))
    with pytest.raises(ValueError, match="boundary.*Identity link"):
        cirls.glm("count ~ x", data, family=F.Poisson(F.links.Identity()), absorb="a").fit()


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.filterwarnings("ignore:The data show no overdispersion")
@pytest.mark.parametrize(
    ("terms", "absorb"), [("x", "cluster"), ("0 + C(cluster) + x", None), ("C(cluster) + x", "c")]
)
@pytest.mark.parametrize(
    ("response", "family", "message"),
    [
        ("binary", F.Binomial(), "bias the coefficients.*conditional_logit"),
        ("spread", cirls.NegativeBinomial(), "alpha toward zero"),
    ],
)
def test_small_strata_are_biased(response, family, message, terms, absorb):
    model = cirls.glm(f"{response} ~ {terms}", DATA, family=family, absorb=absorb)
    with pytest.warns(UserWarning, match=message):
        results = model.fit()
    assert "small strata" in " ".join(str(results.summary()).split())


def test_strata_with_many_trials_or_a_penalty_are_not_small():
    data = DATA.assign(hits=10 * DATA.binary + 1, misses=5)
    assert (
        cirls.glm("hits + misses ~ x", data, family=F.Binomial(), absorb="cluster").fit().converged
    )
    penalty = cirls.ridge("cluster", lam=3.0)
    assert (
        cirls.glm("binary ~ x + C(cluster)", data, family=F.Binomial(), penalty=penalty)
        .fit()
        .converged
    )
