"""A valley of 60 levels against a monotone fit: ``python -m tests.benchmarks.turning``."""

import sys
import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import cirls_py as cirls

from .study import MISSES, show

LEVELS = 60
SAMPLES = 8
DEPTHS = {"flat": 0.0, "shallow": 0.3, "deep": 1.0}
FAMILIES = {
    "Gaussian": (sm.families.Gaussian(), lambda rng, eta: rng.normal(eta)),
    "Poisson": (sm.families.Poisson(), lambda rng, eta: rng.poisson(np.exp(1 + eta))),
    "binomial": (sm.families.Binomial(), lambda rng, eta: rng.binomial(1, expit(eta - 0.5))),
}


def seconds(model):
    """Return the least time of three fits."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        model.fit()
        times.append(time.perf_counter() - start)
    return min(times)


def ratio(rng, family, draw, rows, depth):
    """Return the valley's total time over the rising fit's, on several samples."""
    totals = np.zeros(2)
    for _ in range(SAMPLES):
        data = pd.DataFrame({"g": np.arange(rows) % LEVELS, "z": rng.normal(size=rows)})
        data["y"] = draw(rng, depth * ((data.g - 25) / 30) ** 2 + 0.2 * data.z)
        for i, word in enumerate(["valley", "inc"]):
            stated = cirls.shape("g", word)
            totals[i] += seconds(cirls.glm("y ~ C(g) + z", data, family=family, constraints=stated))
    return totals[0] / totals[1]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    print(f"| family | rows | {' / '.join(DEPTHS)} |\n| --- | --- | --- |")
    for (name, (family, draw)), rows in product(FAMILIES.items(), (600, 6000, 60_000)):
        ratios = [ratio(rng, family, draw, rows, depth) for depth in DEPTHS.values()]
        print(f"| {name} | {rows:,} | {show(ratios, most=5)} |", flush=True)
    sys.exit(f"{len(MISSES)} ratios are above 5." if MISSES else 0)
