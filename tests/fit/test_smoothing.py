"""The choice of weights: REML against its criterion written out, and GCV's fall back to it."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import cirls_py as cirls

from ..benchmarks import smoothing
from ..models import FAMILIES, F, L, simulate

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.uniform(0, 1, (400, 2)), columns=["x", "z"])
DATA["g"] = RNG.integers(0, 12, 400)
DATA["eta"] = np.sin(5 * DATA.x) + np.cos(7 * DATA.z) / 2 + RNG.normal(0, 0.5, 12)[DATA.g]
DATA["size"], DATA["count"] = RNG.normal(DATA.eta), RNG.poisson(np.exp(DATA.eta))
DATA["event"] = RNG.binomial(1, 1 / (1 + np.exp(-2 * DATA.eta)))
DATA["w"] = RNG.integers(0, 4, 400)
BOTH = "bs(x, df=9) + bs(z, df=8)"


def criterion(model, lams, scale):
    """Return minus twice Laplace's restricted log-likelihood, from a plain Fisher scoring."""
    X, y, family, weights = model.exog, model.endog, model.family, model.freq_weights
    roots = [penalty.root for penalty in model._penalties]
    S = sum(lam * root.T @ root for lam, root in zip(lams, roots))
    rank = np.linalg.matrix_rank(np.vstack(roots))
    mean = family.starting_mu(y)
    eta = family.link(mean)
    for _ in range(25):
        w = weights * family.weights(mean)
        curvature = X.T * w @ X + S
        params = np.linalg.solve(curvature, X.T * w @ (eta + (y - mean) * family.link.deriv(mean)))
        eta = X @ params
        mean = family.fitted(eta)
    deviance = family.deviance(y, mean, weights) + params @ S @ params
    fit = deviance / scale if scale else (weights.sum() - len(S) + rank) * np.log(deviance)
    return fit + np.linalg.slogdet(curvature)[1] - np.log(np.linalg.eigvalsh(S)[-rank:]).sum()


@pytest.mark.parametrize(
    "formula, family, penalty, scale",
    [
        ("size ~ bs(x, df=12)", F.Gaussian(), [cirls.roughness("x", "reml")], None),
        ("size ~ C(g)", F.Gaussian(), [cirls.ridge("g")], 0.7),
        ("event ~ bs(x, df=12)", F.Binomial(), [cirls.roughness("x", "reml")], 1.0),
        ("event ~ 0 + C(g) + x", F.Binomial(), [cirls.ridge("g")], 1.0),
        (
            f"count ~ {BOTH} + C(g, Sum)",
            F.Poisson(),
            [cirls.roughness("x", "reml"), cirls.roughness("z", "reml"), cirls.ridge("g")],
            1.0,
        ),
        (
            "count ~ C(I(x * 15 // 1))",
            F.Poisson(),
            [cirls.roughness("C(I(x * 15 // 1))", "reml"), cirls.ridge("C(I(x * 15 // 1))")],
            1.0,
        ),
    ],
)
def test_reml_maximises_the_restricted_likelihood(formula, family, penalty, scale):
    model = cirls.glm(formula, DATA, family=family, penalty=penalty, freq_weights="w")
    rho = np.log(list(model.fit(scale=scale).lam.values()))
    best = optimize.minimize(lambda rho: criterion(model, np.exp(rho), scale), rho, tol=1e-3)
    assert criterion(model, np.exp(rho), scale) <= best.fun + 2e-4


def test_reml_of_a_balanced_factor_is_the_analysis_of_variance():
    rng = np.random.default_rng(1)
    y = rng.normal(size=(10, 1)) + rng.normal(size=(10, 6))
    within, between = y.var(axis=1, ddof=1).mean(), 6 * y.mean(axis=1).var(ddof=1)
    data = {"y": y.ravel(), "g": np.arange(60) // 6}
    results = cirls.glm("y ~ C(g)", data, penalty=cirls.ridge("g")).fit()
    assert results.lam == pytest.approx({"g": 6 * within / (between - within)}, rel=1e-3)
    assert results.scale == pytest.approx(within, rel=1e-3)
    assert "REML" in str(results.summary())


@pytest.mark.parametrize("name", FAMILIES)
def test_reml_in_every_family_recovers_a_curve(name):
    rng = np.random.default_rng(2)
    family = simulate(name, rng)[0]
    x, binomial = np.linspace(0, 1, 1500), isinstance(family, F.Binomial)
    mean = 0.45 + 0.25 * np.sin(6 * x) if binomial else 5 + 2 * np.sin(6 * x)
    counts = isinstance(family, F.Poisson | F.NegativeBinomial | F.Tweedie)
    y = (
        rng.binomial(1, mean)
        if binomial
        else rng.poisson(mean)
        if counts
        else rng.gamma(9, mean / 9)
    )

    def error(lam):
        penalty = cirls.roughness("x", lam)
        results = cirls.glm("y ~ bs(x, df=30)", {"x": x, "y": y}, family=family, penalty=penalty)
        results = results.fit()
        assert results.converged
        return np.std(results.mu - mean)

    assert error("reml") < 0.75 * min(error(0), error(1e9))


def test_reml_ignores_the_constraints_and_the_units():
    def fit(data, **options):
        penalty = [cirls.roughness("x", "reml"), cirls.roughness("z", 0.01)]
        return cirls.glm(f"size ~ {BOTH}", data, penalty=penalty, **options).fit()

    free, shaped = fit(DATA), fit(DATA, constraints=cirls.shape("x", "inc"))
    assert len(shaped.active_cons) and shaped.lam == free.lam and free.lam["z"] == 0.01
    rescaled = fit(DATA.assign(x=1e4 * DATA.x, size=1e-6 * DATA["size"]))
    assert rescaled.lam["x"] == pytest.approx(1e12 * free.lam["x"], rel=1e-3)


def test_reml_on_very_uneven_knots_finds_a_weight_far_from_its_start():
    rng = np.random.default_rng(3)
    x = rng.lognormal(0, 3, 500)
    data = {"x": x, "y": x / x.max() + rng.normal(size=500)}
    smooth = cirls.glm("y ~ bs(x, df=15)", data, penalty=cirls.roughness("x", "reml")).fit()
    assert smooth.df_model < 2.5  # the truth is a line


def test_quasi_poisson_smooths_more_than_poisson():
    def lam(data, scale):
        penalty = cirls.roughness("x", "reml")
        model = cirls.glm("count ~ bs(x, df=12)", data, family=F.Poisson(), penalty=penalty)
        return model.fit(scale=scale).lam["x"]

    tenfold = DATA.assign(count=10 * DATA["count"])
    assert lam(tenfold, "X2") == pytest.approx(10 * lam(DATA, "X2"), rel=1e-2)
    assert lam(tenfold, "X2") > 3 * lam(tenfold, None)


def test_reml_beside_gcv_and_a_separated_level():
    data = DATA.assign(count=DATA["count"] * (DATA.g != 3))
    penalty = [cirls.roughness("x", "reml"), cirls.roughness("z")]

    def fit(data):
        formula = "count ~ bs(x, df=9, lower_bound=0, upper_bound=1) + bs(z, df=8) + C(g)"
        return cirls.glm(formula, data, family=F.Poisson(), penalty=penalty).fit()

    with pytest.warns(Warning, match="separation") as caught:
        results = fit(data)
    assert len(caught) == 1 and "Cross-validation" not in str(caught[0].message)
    assert results.lam["x"] == pytest.approx(fit(data[data.g != 3]).lam["x"], rel=0.1)


@pytest.mark.filterwarnings("ignore:The optimum is on the edge")
def test_reml_with_means_on_the_edge_of_the_domain():
    x = np.linspace(0, 1, 400)
    mean = 20 * np.maximum(x - 0.5, 0)
    data = {"x": x, "y": np.random.default_rng(4).poisson(mean)}
    family, penalty = F.Poisson(L.Identity()), cirls.roughness("x", "reml")
    results = cirls.glm("y ~ bs(x, df=12)", data, family=family, penalty=penalty).fit()
    assert np.std(results.mu - mean) < 0.35


@pytest.mark.parametrize("y", ["0001101100", "0110000110"])
def test_reml_does_not_run_away_on_a_sample_that_the_basis_separates(y):
    data = {"x": np.linspace(0, 1, len(y)), "y": list(map(int, y))}
    model = cirls.glm(
        "y ~ bs(x, df=12)", data, family=F.Binomial(), penalty=cirls.roughness("x", "reml")
    )
    assert np.abs(model.fit().predict(which="linear")).max() < 5


def test_reml_beats_scam_on_small_samples():
    settings = [setting for setting in smoothing.SCAM if setting["n"] == 100]
    errors = [smoothing.errors(setting, "reml") for setting in settings]
    ratios = [np.sqrt((e**2).mean(axis=1)).mean() / s["rmse"] for e, s in zip(errors, settings)]
    assert np.exp(np.log(ratios).mean()) < 0.93


@pytest.mark.parametrize("f, replicate", [("sigmoid", 6), ("sigmoid", 4), ("convex", 2)])
def test_gcv_that_runs_to_separation_gives_way_to_reml(f, replicate):
    data = smoothing.sample(f, "binomial", 100, replicate)
    with pytest.warns(UserWarning, match="ran to separation.*REML"):
        results = smoothing.model(data, "binomial", None).fit()
    assert results.lam == smoothing.model(data, "binomial", "reml").fit().lam
    assert np.abs(results.predict(which="linear") - data.eta).max() < 3
    assert "as GCV ran to separation" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize("replicate, lam", [(3, 8.3e-5), (11, 2.9e-5)])
def test_gcv_keeps_a_light_weight_that_stops_short_of_separation(replicate, lam):
    data = smoothing.sample("convex", "binomial", 100, replicate)
    assert smoothing.model(data, "binomial", None).fit().lam["x"] == pytest.approx(lam, rel=0.03)
