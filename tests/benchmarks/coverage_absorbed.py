"""Simulate the cover of default intervals with absorbed factors.

Run as ``python -m tests.benchmarks.coverage_absorbed``. It prints the tables of docs/coverage.md.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import cirls_py as cirls

from .study import chosen, run, show

ROWS = 1200
LEAST_COVER = 93.5
NAMES = [f"x{j}" for j in range(12)]
F = sm.families


def poisson(rng, eta):
    return rng.poisson(np.exp(eta - 1))


def overdispersed(rng, eta):
    return 3 * rng.poisson(np.exp(eta))


def negative_binomial(rng, eta):
    return rng.poisson(np.exp(eta + 1) * rng.gamma(2, 0.5, len(eta)))


def binary(rng, eta):
    return rng.random(len(eta)) < expit(eta)


# The response, the family, the rows in a stratum, the absorbed factors and the scale.
MODELS = {
    "Poisson, 300 strata of 4": (poisson, F.Poisson(), 4, "stratum", None),
    "quasi-Poisson, 120 by 10": (overdispersed, F.Poisson(), 10, ["stratum", "period"], "X2"),
}


def fitted(model, rng, data, eta, right, constraints=None, **options):
    respond, family, size, absorb, scale = model
    data = data.assign(stratum=np.arange(ROWS) // size, period=np.arange(ROWS) % size)
    effects = rng.normal(0, 0.5, ROWS)[data.stratum]
    data["y"] = 1.0 * respond(rng, eta + effects)
    stated = {"family": family, "absorb": absorb, "constraints": constraints}
    return cirls.glm(f"y ~ {right}", data, **stated).fit(scale=scale, **options)


def levels(model, rng):
    """Eight equal levels, constrained to rise; the target is the last against the first."""
    data = pd.DataFrame({"g": rng.integers(0, 8, ROWS)})
    fit = fitted(model, rng, data, np.zeros(ROWS), "C(g)", cirls.shape("g", "inc"))
    return fit.t_test("C(g)[T.7]").conf_int()[0], 0.0


def total(model, rng, **options):
    """Twelve non-negative coefficients that are all zero; the target is their total."""
    data = pd.DataFrame(rng.normal(size=(ROWS, len(NAMES))), columns=NAMES)
    stated = cirls.bounds(*NAMES, lb=0)
    fit = fitted(model, rng, data, np.zeros(ROWS), " + ".join(NAMES), stated, **options)
    return fit.t_test(" + ".join(NAMES)).conf_int()[0], 0.0


def slope(model, rng):
    x = rng.normal(size=ROWS)
    return fitted(model, rng, pd.DataFrame({"x": x}), 0.5 * x, "x").conf_int().loc["x"], 0.5


TARGETS = {
    "8 levels, flat": levels,
    "total of 12 zeros": total,
    "the same, 40 clusters": lambda model, rng: total(
        model, rng, cov_type="cluster", cov_kwds={"groups": np.arange(ROWS) // 30}
    ),
}


def cover(target, model, rng, replicates):
    covered = 0
    for _ in range(replicates):
        (lower, upper), truth = target(model, rng)
        covered += lower - 1e-9 <= truth <= upper + 1e-9
    return 100 * covered / replicates


def intervals(options):
    yield ["model", *TARGETS]
    for name, model, rng in chosen(MODELS, options):
        covers = [cover(target, model, rng, options.replicates) for target in TARGETS.values()]
        yield [name, *(show(value, LEAST_COVER) for value in covers)]


def small_strata(options):
    """Show why the fit warns of strata under 20 rows. The target is one free slope of 0.5."""
    sizes = (4, 10, 20)
    yield ["rows in a stratum", *map(str, sizes)]
    families = {
        "logistic": (binary, F.Binomial()),
        "negative binomial": (negative_binomial, cirls.NegativeBinomial()),
    }
    for name, family, rng in chosen(families, options):
        models = [(*family, size, "stratum", None) for size in sizes]
        yield [name, *(show(cover(slope, model, rng, options.replicates)) for model in models)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.exit(run([intervals, small_strata], __doc__, replicates=1000))
