"""Simulate the cover of default intervals in Cox, conditional logistic and ordinal models.

``python -m tests.benchmarks.coverage_designs [--only PATTERN] [--replicates N]`` prints a table of
docs/coverage.md, and fails if a figure misses its target.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import cirls_py as cirls

from .study import chosen, run, show

ROWS = 600
LEAST_COVER = 93.5
NAMES = [f"x{j}" for j in range(12)]


def cox(rng, data, eta, right, **stated):
    time = np.ceil(rng.exponential(30 * np.exp(-eta)) * 4)
    data = data.assign(time=time.clip(max=150), died=time <= 150)
    return cirls.phreg(f"time ~ {right}", data, "died", ties="efron", **stated)


def conditional_logit(rng, data, eta, right, **stated):
    utility = (eta + rng.gumbel(size=len(eta))).reshape(-1, 3)
    data = data.assign(case=(utility == utility.max(axis=1, keepdims=True)).ravel())
    return cirls.conditional_logit(f"case ~ {right}", data, np.arange(len(eta)) // 3, **stated)


def ordinal(rng, data, eta, right, **stated):
    data = data.assign(grade=np.digitize(eta + rng.logistic(size=len(eta)), [-1, 0.3, 1.5]))
    return cirls.ordinal(f"grade ~ {right}", data, **stated)


def levels(make, rng, step):
    """Eight rising levels; the target is the last against the first."""
    level = rng.integers(0, 8, ROWS)
    data = pd.DataFrame({"g": level})
    fit = make(rng, data, step * level, "C(g)", constraints=cirls.shape("g", "inc")).fit()
    return fit.t_test("C(g)[T.7]").conf_int()[0], 7 * step


def total(make, rng, **options):
    """Twelve non-negative coefficients that are all zero; the target is their total."""
    data = pd.DataFrame(rng.normal(size=(ROWS, len(NAMES))), columns=NAMES)
    stated = cirls.bounds(*NAMES, lb=0)
    fit = make(rng, data, np.zeros(ROWS), " + ".join(NAMES), constraints=stated).fit(**options)
    return fit.t_test(" + ".join(NAMES)).conf_int()[0], 0.0


SETTINGS = {
    "8 levels, flat": lambda make, rng: levels(make, rng, 0.0),
    "8 levels, sloped": lambda make, rng: levels(make, rng, 0.08),
    "total of 12 zeros": total,
    "the same, 40 clusters": lambda make, rng: total(
        make, rng, cov_type="cluster", cov_kwds={"groups": np.arange(ROWS) // 15}
    ),
}


def cover(setting, make, replicates):
    rng = np.random.default_rng(0)
    covered = 0
    for _ in range(replicates):
        (lower, upper), truth = setting(make, rng)
        covered += lower - 1e-9 <= truth <= upper + 1e-9
    return 100 * covered / replicates


def intervals(options):
    yield "model", *SETTINGS
    models = {"phreg": cox, "conditional_logit": conditional_logit, "ordinal": ordinal}
    for name, make, _ in chosen(models, options):
        covers = [cover(setting, make, options.replicates) for setting in SETTINGS.values()]
        yield f"`{name}`", *(show(value, LEAST_COVER) for value in covers)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.exit(run([intervals], __doc__, replicates=1000))
