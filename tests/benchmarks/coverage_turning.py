"""Coverage under "valley", and of `argmin`: ``python -m tests.benchmarks.coverage_turning``."""

import sys
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.signal import lfilter

import cirls_py as cirls

from .study import ALPHA, chosen, covers, run, show

POISSON = sm.families.Poisson()
# Functions on [0, 1], each with a point at which it is least.
TRUTHS = {
    "flat": (lambda u: 0 * u, 0.0),
    "shallow": (lambda u: (u - 0.375) ** 2, 0.375),
    "deep": (lambda u: 6 * (u - 0.375) ** 2, 0.375),
    "rising": (lambda u: 0.4 * u, 0.0),
    "bathtub": (lambda u: 4 * np.maximum(np.abs(u - 0.5) - 0.25, 0), 0.25),
}


class Sample(NamedTuple):
    """A fit, the true effects at some values of x against the first, and where they are least."""

    results: object
    at: np.ndarray
    effects: np.ndarray
    least: float


def factor(rng, truth, shape, levels=9, each=20, events=None, clusters=None, **options):
    function, _ = TRUTHS[truth]
    at = np.arange(levels)
    effects = function(at / (levels - 1))
    data = pd.DataFrame({"x": np.tile(at, each), "z": rng.normal(size=levels * each)})
    eta = effects[data.x] + 0.2 * data.z
    if clusters:
        groups = rng.integers(clusters, size=len(data))
        eta += rng.normal(0, 0.5, clusters)[groups]
        options["cov_kwds"] = {"groups": groups}
    data["y"] = rng.poisson(events / each * np.exp(eta)) if events else rng.normal(eta)
    stated = {"family": events and POISSON, "constraints": shape and cirls.shape("x", shape)}
    results = cirls.glm("y ~ C(x) + z", data, **stated).fit(**options)
    return Sample(results, at, effects - effects[0], at[np.isclose(effects, effects.min())][0])


def curve(rng, truth, shape, penalised=False):
    function, least = TRUTHS[truth]
    data = pd.DataFrame({"x": np.linspace(0, 1, 200)})
    data["y"] = rng.normal(function(data.x), 0.7)
    knots = np.arange(1, 8) / 8 if penalised else [0.25, 0.5, 0.75]
    stated = {
        "constraints": shape and cirls.shape("x", shape),
        "penalty": cirls.roughness("x", lam="reml") if penalised else None,
    }
    degree = 1 if truth == "bathtub" else 3
    formula = f"y ~ bs(x, knots={np.array(knots).tolist()}, degree={degree})"
    at = np.linspace(0, 1, 9)
    results = cirls.glm(formula, data, **stated).fit()
    return Sample(results, at, function(at) - function(at[0]), least)


def heat(rng, truth, shape):
    """Two years of 20 deaths a day, with a risk that is spread over a week."""
    function, least = TRUTHS[truth]
    x = 0.5 + 0.3 * np.cos(np.arange(730) / 58.13) + rng.normal(0, 0.1, 730)
    x = (x - x.min()) / np.ptp(x)
    weights = 0.5 ** np.arange(8)
    risk = lfilter(weights / weights.sum(), 1, function(x) / 3)
    data = pd.DataFrame({"x": x, "y": rng.poisson(20 * np.exp(risk))})
    formula = "y ~ crossbasis(x, 7, dict(fun='bs', degree=2, knots=[0.3, 0.6]))"
    constraints = shape and cirls.shape("x", shape, along="overall")
    results = cirls.glm(formula, data, family=POISSON, constraints=constraints).fit(scale="X2")
    at = np.linspace(0, 1, 9)
    return Sample(results, at, (function(at) - function(at[0])) / 3, least)


def two(rng, truth, shape):
    """Two factors of nine levels, each with the shape."""
    function, least = TRUTHS[truth]
    at = np.arange(9)
    effects = function(at / 8)
    data = pd.DataFrame({"x": np.tile(at, 20), "w": rng.permutation(np.tile(at, 20))})
    data["y"] = rng.normal(effects[data.x] + effects[data.w])
    constraints = [cirls.shape(name, shape) for name in "xw"]
    results = cirls.glm("y ~ C(x) + C(w)", data, constraints=constraints).fit()
    return Sample(results, at, effects - effects[0], 8 * least)


EVERY = list(TRUTHS)
SOME = ["flat", "shallow", "deep"]
DESIGNS = {
    "9 levels": (factor, EVERY),
    "9 levels, 3 rows each, t": (partial(factor, each=3, use_t=True), SOME),
    "60 levels": (partial(factor, levels=60), ["flat", "rising", "deep"]),
    "9 levels, 20 events each": (partial(factor, events=20), SOME),
    "9 levels, 4 events each": (partial(factor, events=4), ["flat", "deep"]),
    "9 levels, HC1": (partial(factor, each=40, cov_type="HC1"), ["flat", "deep"]),
    "9 levels, 20 clusters, jackknife": (
        partial(factor, clusters=20, cov_type="cluster-jk"),
        ["flat", "deep"],
    ),
    "two factors": (two, ["flat", "deep"]),
    "spline": (curve, EVERY),
    "penalised spline": (partial(curve, penalised=True), SOME),
    "cross-basis": (heat, SOME),
}
# Other shapes, and the truths that have them.
SHAPES = {None: EVERY, "inc": ["flat", "rising"], "cvx": ["flat", "shallow", "bathtub"]}


def effects(options):
    """The mean and worst coverage of eight effects, and their width over the unconstrained."""
    yield "design", "truths", "coverage, %", "worst effect, %", "width"
    for name, (design, truths), rng in chosen(DESIGNS, options):
        shares, widths = [], []
        for truth in truths:
            covered, ratios = [], []
            for _ in range(options.replicates):
                results, at, true, _ = design(rng, truth, "valley")
                shown = np.linspace(0, len(at) - 1, 9).astype(int)[1:]
                ours = results.effect("x", at[shown])[["lower", "upper"]].to_numpy()
                free = results.effect("x", at[shown], constrained=False)
                covered.append(covers(ours + np.array([-1e-9, 1e-9]), true[shown]))
                ratios.append(np.ptp(ours, axis=1) / (free.upper - free.lower))
            shares.append(np.mean(covered, axis=0))
            widths.append(np.ma.masked_invalid(ratios).mean())
        mean = show(np.mean(shares, axis=1), least=93.5)
        worst = show(np.min(shares, axis=1))
        yield name, " / ".join(truths), mean, worst, show(widths, most=1.16, digits=2)


def argmin(options):
    """Its coverage, its mean share of the range, and how often that is all; in half the samples."""
    settings = {f"{name}, valley": (*setting, "valley") for name, setting in DESIGNS.items()}
    for name in ("9 levels", "spline"):
        for shape, truths in SHAPES.items():
            settings[f"{name}, {shape or 'no shape'}"] = (DESIGNS[name][0], truths, shape)
    settings["cross-basis, no shape"] = (heat, SOME, None)
    yield "design", "truths", "coverage, %", "width", "spans a flat range, %"
    for name, (design, truths, shape), rng in chosen(settings, options):
        covered = np.zeros((len(truths), options.replicates // 2))
        widths = np.zeros_like(covered)
        for i, j in np.ndindex(covered.shape):
            results, at, _, least = design(rng, truths[i], shape)
            _, lower, upper = results.argmin("x")
            covered[i, j] = 100 * (lower <= least <= upper)
            widths[i, j] = (upper - lower) / np.ptp(at)
        spans = 100 * np.mean(widths[truths.index("flat")] > 1 - 1e-9)
        coverage = show(covered.mean(axis=1), least=93)
        yield name, " / ".join(truths), coverage, show(widths.mean(axis=1), digits=2), show(spans)


def tests(options):
    """On a flat effect: the size of three tests, and the degrees of freedom."""
    yield (
        "design",
        "`wald_test`, %",
        "`compare_lr_test`, %",
        "`test_constraints`, %",
        "df",
        "true df",
    )
    for name, levels, rng in chosen({"9 levels": 9, "60 levels": 60}, options):
        pvalues, counted, optimism = [], [], []
        for _ in range(options.replicates):
            data = pd.DataFrame({"x": np.tile(np.arange(levels), 5)})
            data["y"] = rng.normal(size=len(data))
            results = cirls.glm("y ~ C(x)", data, constraints=cirls.shape("x", "valley")).fit()
            flat = results.wald_test(results.contrast("x").iloc[1:], use_f=True, scalar=True)
            ratio = results.compare_lr_test(cirls.glm("y ~ 1", data).fit())
            holds = results.test_constraints("constraints", nsim=300)
            pvalues.append([flat.pvalue, ratio.pvalue, holds.pvalue])
            counted.append(results.df_model + 1)
            # The true figure is the total covariance of the fitted values with the response.
            optimism.append(results.fittedvalues @ data.y)
        sizes = 100 * np.mean(np.array(pvalues) < ALPHA, axis=0)
        shown = [show(size, most=7.5) for size in sizes]
        yield name, *shown, show(np.mean(counted)), show(np.mean(optimism))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.exit(run([effects, argmin, tests], __doc__, replicates=400))
