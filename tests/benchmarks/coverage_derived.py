"""Simulate ratios, marginal effects, intervals for observations and likelihood ratio tests.

``python -m tests.benchmarks.coverage_derived [part ...] [--only PATTERN] [--replicates N]`` prints
the tables of docs/coverage.md.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import cirls_py as cirls

from .study import ALPHA, chosen, run, show

F = sm.families
LOG = F.links.Log()
LEAST_COVER = 93.0
# The level, and two standard errors of 1,000 samples.
GREATEST_SIZE = 6.4
# A fit that is checked on hundreds of new values needs this many times fewer samples.
FEWER = 4
RISING = cirls.shape("g", "inc")


def covariance(cov_type, data):
    if cov_type.startswith("cluster"):
        count = 8 if cov_type == "cluster-jk" else 40
        return {
            "cov_type": cov_type,
            "cov_kwds": {"groups": np.arange(len(data)) * count // len(data)},
        }
    return {"cov_type": cov_type, "cov_kwds": {"maxlags": 3} if cov_type == "HAC" else None}


def share(rng, slopes, rows=100, signed=True, cov_type="nonrobust", counts=False, total=True):
    """The first slope over the total of all, or over the second."""
    X = rng.normal(size=(rows, len(slopes))) + 0.5 * rng.normal(size=(rows, 1))
    y = rng.poisson(np.exp(X @ slopes)) if counts else X @ slopes + rng.normal(size=rows)
    unit = np.eye(len(slopes) + 1)[1:]
    family = F.Poisson() if counts else None
    model = cirls.ConstrainedGLM(y, sm.add_constant(X), family, Cmat=unit if signed else None)
    results = model.fit(use_t=not counts, **covariance(cov_type, y))
    found = results.ratio(unit[0], unit.sum(axis=0) if total else unit[1])
    return found.lower <= slopes[0] / (sum(slopes) if total else slopes[1]) <= found.upper


ZERO_SHARE = [0, 0.4, 0.3, *[0] * 7]
RATIOS = {
    "a zero share among 10 signs, 8 of them zero": partial(share, slopes=ZERO_SHARE),
    "the same, 25 rows": partial(share, slopes=ZERO_SHARE, rows=25),
    "the same, counts": partial(share, slopes=ZERO_SHARE, rows=400, counts=True),
    **{
        f"the same, {kind}": partial(share, slopes=ZERO_SHARE, rows=200, cov_type=kind)
        for kind in ("HC0", "HAC", "cluster", "cluster-jk")
    },
    "a whole share among 10 signs": partial(share, slopes=[0.5, *[0] * 9]),
    "a half share among 10 signs, 8 of them zero": partial(share, slopes=[0.3, 0.3, *[0] * 8]),
    "a half share, HC0": partial(share, slopes=[0.3, 0.3, *[0] * 8], rows=200, cov_type="HC0"),
    "a third of a weak total": partial(share, slopes=[0.08] * 3),
    "a weak positive denominator": partial(share, slopes=[0.5, 0.1], total=False),
    "a weak free denominator": partial(share, slopes=[0.5, 0.1], total=False, signed=False),
}

MEANS = {"counts": np.exp, "binary": expit, "ordinal": expit, "normal": np.asarray}


def table(rng, rows, levels=8):
    data = pd.DataFrame({"g": np.arange(rows) % levels, "x": rng.uniform(size=rows)})
    return data.assign(
        z=rng.normal(size=rows), t=rng.uniform(0.5, 2, rows), site=rng.integers(10, size=rows)
    )


def fitted(rng, kind, data, predictor, terms, cov_type="nonrobust", **stated):
    """Fit a response with this linear predictor, which is drawn unless the table has one."""
    if "y" not in data:
        if kind == "counts":
            data["y"] = rng.poisson(data.t * np.exp(predictor))
        elif kind == "normal":
            data["y"] = predictor + rng.normal(size=len(data))
        else:
            cuts = [-1, 0] if kind == "ordinal" else [0]
            data["y"] = np.digitize(predictor + rng.logistic(size=len(data)), cuts)
    options = covariance(cov_type, data) | {"nsim": 100}  # the draws give only the standard errors
    if kind == "ordinal":
        return cirls.ordinal(f"y ~ {terms}", data, **stated).fit(**options)
    if kind == "counts":
        stated |= {"family": F.Poisson(), "exposure": "t"}
    elif kind == "binary":
        stated["family"] = F.Binomial()
    return cirls.glm(f"y ~ {terms}", data, **stated).fit(**options)


def top_level(rng, kind, step, rows=240, cov_type="nonrobust", **stated):
    """The last of 8 rising levels against the first; for an ordinal response, on its top level."""
    data = table(rng, rows)
    rest = 0.5 * data.z + (0.5 * np.sin(data.site) if stated else 0)
    predictor = rest + step * data.g
    results = fitted(rng, kind, data, predictor, "C(g) + z", cov_type, constraints=RISING, **stated)
    change = MEANS[kind](rest + 7 * step) - MEANS[kind](rest)
    found = results.marginal_effect("g").iloc[-1]
    return found.lower <= np.mean(change * (data.t if kind == "counts" else 1)) <= found.upper


def slope(rng, kind, size, rows=240, terms="bs(x, df=6) + z", cov_type="nonrobust", **stated):
    """The average slope of a rising spline, whose truth is a parabola."""
    data = table(rng, rows, levels=3)
    predictor = 0.5 * data.z + size * data.x**2 + (0.5 * np.sin(data.site) if stated else 0)
    rising = cirls.shape("x", "inc")
    results = fitted(rng, kind, data, predictor, terms, cov_type, constraints=rising, **stated)
    mean = MEANS[kind](predictor)
    truth = 2 * size * data.x * (data.t * mean if kind == "counts" else mean * (1 - mean))
    found = results.marginal_effect("x").iloc[-1]
    return found.lower <= truth.mean() <= found.upper


EFFECTS = {
    **{
        f"top of 8 rising levels, {kind}, {words}": partial(top_level, kind=kind, step=step)
        for kind in ("counts", "binary", "ordinal")
        for words, step in {"zero": 0, "small": 0.03, "large": 0.2}.items()
    },
    "the same, counts, zero, 48 rows": partial(top_level, kind="counts", step=0, rows=48),
    **{
        f"the same, counts, zero, {kind}": partial(top_level, kind="counts", step=0, cov_type=kind)
        for kind in ("HC0", "HAC", "cluster", "cluster-jk")
    },
    **{
        f"slope of a rising spline, {kind}, {words}": partial(slope, kind=kind, size=size)
        for kind in ("counts", "binary")
        for words, size in {"zero": 0, "small": 0.3, "large": 1.5}.items()
    },
    "the same by 3 groups, counts, zero": partial(
        slope, kind="counts", size=0, terms="bs(x, df=4) * C(g) + z"
    ),
    "slope, absorbed sites, counts, large": partial(slope, kind="counts", size=1.5, absorb="site"),
    "top level, absorbed sites, binary, large": partial(
        top_level, kind="binary", step=0.2, absorb="site"
    ),
}


def tweedie(rng, mean):
    return rng.gamma(rng.poisson(2 * np.sqrt(mean)), 0.5 * np.sqrt(mean))


# The family, a draw at a mean, and any options of the fit.
RESPONSES = {
    "Gaussian": (F.Gaussian(), lambda rng, mean: rng.normal(mean)),
    "Poisson": (F.Poisson(), lambda rng, mean: rng.poisson(mean)),
    "Poisson, mean 0.2": (F.Poisson(), lambda rng, mean: rng.poisson(mean / 100)),
    "Poisson, mean 2,000": (F.Poisson(), lambda rng, mean: rng.poisson(100 * mean)),
    "quasi-Poisson": (F.Poisson(), lambda rng, mean: rng.negative_binomial(mean / 3, 0.25), "X2"),
    "negative binomial, estimated": (
        cirls.NegativeBinomial(),
        lambda rng, mean: rng.poisson(rng.gamma(3, mean / 3)),
    ),
    "binomial, 30 trials": (F.Binomial(), lambda rng, mean: rng.binomial(30, mean / 50) / 30),
    "gamma": (F.Gamma(LOG), lambda rng, mean: rng.gamma(3, mean / 3)),
    "inverse Gaussian": (F.InverseGaussian(LOG), lambda rng, mean: rng.wald(mean, 80)),
    "Tweedie, 1.5": (F.Tweedie(var_power=1.5), lambda rng, mean: tweedie(rng, mean / 20)),
    "Tweedie, estimated": (cirls.Tweedie(), lambda rng, mean: tweedie(rng, mean / 20)),
}


def observation(rows, response, rng):
    """The share of new observations covered, at 8 rising levels that are all equal."""
    family, draw, *scale = response
    data = pd.DataFrame({"g": np.arange(rows) % 8, "y": draw(rng, np.full(rows, 20.0))})
    trials = 30 if isinstance(family, F.Binomial) else 1
    model = cirls.glm(
        "y ~ C(g)", data, family=family, var_weights=np.full(rows, trials), constraints=RISING
    )
    prediction = model.fit(scale=scale[0] if scale else None, ci_method="profile").get_prediction(
        {"g": np.arange(8)}
    )
    lower, upper = prediction.conf_int(obs=True, weights=trials).T
    new = draw(rng, np.full((200, 8), 20.0))
    return np.mean((lower - 1e-9 <= new) & (new <= upper + 1e-9))


def unseen_level(rng, levels, spread, counts=False):
    """The share of new levels' means that are covered, after a ridge on levels of 5 rows."""
    data = table(rng, 5 * levels, levels)
    predictor = 1 + rng.normal(0, spread, levels)[data.g]
    kind = "counts" if counts else "normal"
    results = fitted(rng, kind, data, predictor, "C(g)", penalty=cirls.ridge("g"))
    lower, upper = results.get_prediction({"g": [-1]}, which="linear").conf_int()[0]
    new = 1 + rng.normal(0, spread, 200)
    return np.mean((lower <= new) & (new <= upper))


UNSEEN = {
    "40 levels, spread 1": partial(unseen_level, levels=40, spread=1),
    "40 levels, spread 0.3": partial(unseen_level, levels=40, spread=0.3),
    "8 levels, spread 1": partial(unseen_level, levels=8, spread=1),
    "40 levels, counts, spread 0.5": partial(unseen_level, levels=40, spread=0.5, counts=True),
}


def nested(rng, kind, larger, smaller, rows=160, levels=8, step=0.0):
    """Whether a true restricted model is rejected. Each model is its terms and what is stated."""
    data = table(rng, rows, levels)
    fits = [
        fitted(rng, kind, data, step * data.g, terms, **stated)
        for terms, stated in (larger, smaller)
    ]
    return fits[0].compare_lr_test(fits[1]).pvalue <= ALPHA


LEVELS = ("C(g) + z", {"constraints": RISING})
FLAT = ("z", {})
WITHOUT_Z = ("C(g)", {"constraints": RISING})
LINE = ("g + z", {"constraints": "g >= 0"})
CONVEX = ("C(g) + z", {"constraints": cirls.shape("g", "inc", "cvx")})
VALLEY = ("C(g) + z", {"constraints": cirls.shape("g", "valley")})
SMOOTH = {"penalty": cirls.roughness("x")}
TESTS = {
    **{
        f"8 rising levels against none, {kind}": partial(
            nested, kind=kind, larger=LEVELS, smaller=FLAT
        )
        for kind in MEANS
    },
    "the same, normal, 16 rows": partial(
        nested, kind="normal", larger=LEVELS, smaller=FLAT, rows=16
    ),
    "30 rising levels against none": partial(
        nested, kind="normal", larger=LEVELS, smaller=FLAT, levels=30
    ),
    "a covariate beside 8 equal rising levels": partial(
        nested, kind="normal", larger=LEVELS, smaller=WITHOUT_Z
    ),
    "rising levels against a rising line, flat": partial(
        nested, kind="counts", larger=LEVELS, smaller=LINE
    ),
    "the same, steep": partial(nested, kind="counts", larger=LEVELS, smaller=LINE, step=0.2),
    "free levels against rising ones, flat": partial(
        nested, kind="normal", larger=("C(g) + z", {}), smaller=LEVELS
    ),
    "rising levels against convex ones, a steep line": partial(
        nested, kind="normal", larger=LEVELS, smaller=CONVEX, step=0.5
    ),
    "a valley of 8 levels against none": partial(
        nested, kind="normal", larger=VALLEY, smaller=FLAT
    ),
    "a covariate beside a penalised spline": partial(
        nested, kind="normal", larger=("bs(x, df=8) + z", SMOOTH), smaller=("bs(x, df=8)", SMOOTH)
    ),
    "a penalised spline against none": partial(
        nested, kind="normal", larger=("bs(x, df=8) + z", SMOOTH), smaller=FLAT
    ),
}


def percent(sample, rng, replicates):
    return 100 * np.mean([sample(rng) for _ in range(replicates)])


def coverage_table(heading, settings, options, replicates):
    yield heading, "coverage"
    for name, sample, rng in chosen(settings, options):
        yield name, show(percent(sample, rng, replicates), LEAST_COVER)


def ratios(options):
    return coverage_table("ratio", RATIOS, options, options.replicates)


def effects(options):
    return coverage_table("marginal effect", EFFECTS, options, options.replicates)


def observations(options):
    yield "family", "coverage with 24 / 160 rows"
    for name, response, rng in chosen(RESPONSES, options):
        found = [
            percent(partial(observation, rows, response), rng, options.replicates // FEWER)
            for rows in (24, 160)
        ]
        yield name, show(found, LEAST_COVER)


def unseen(options):
    return coverage_table("unseen level", UNSEEN, options, options.replicates // FEWER)


def tests(options):
    yield "models", "size"
    for name, sample, rng in chosen(TESTS, options):
        yield name, show(percent(sample, rng, options.replicates), most=GREATEST_SIZE)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.exit(run([ratios, effects, observations, unseen, tests], __doc__, 1000))
