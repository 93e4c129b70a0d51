"""Time simultaneous bands and summaries: ``python -m tests.benchmarks.intervals``.

Times are the least of three runs. One fit is the time from the DataFrame.
"""

import sys
import time

import numpy as np
import pandas as pd
import statsmodels.api as sm

import cirls_py as cirls

ROWS = 200_000
POINTS = (100, 300, 1000, 3000)
MOST_GROWTH, MOST_FITS = 2.0, 5.0


def timed(function, *arguments, **options):
    start = time.perf_counter()
    value = function(*arguments, **options)
    return time.perf_counter() - start, value


def bands(rng):
    """Return the time for a point of the longest band, over that of the shortest."""
    data = pd.DataFrame({"x": np.linspace(0, 1, 500)})
    data["y"] = data.x + rng.normal(size=500)
    results = cirls.glm("y ~ bs(x, df=8)", data, constraints=cirls.shape("x", "inc")).fit()
    results.effect("x")
    print("| points | band | for each point |\n| --- | --- | --- |")
    each = []
    for count in POINTS:
        at = np.linspace(0, 1, count)
        seconds = min(timed(results.effect, "x", at, simultaneous=True)[0] for _ in range(3))
        each.append(seconds / count)
        print(f"| {count:,} | {seconds:.2f} s | {1000 * each[-1]:.2f} ms |", flush=True)
    return each[-1] / each[0]


def summary(name, formula, data, rising):
    """Return the time of a summary, in fits."""

    def fit():
        stated = [cirls.shape(factor, "inc") for factor in rising]
        return cirls.glm(formula, data, family=sm.families.Poisson(), constraints=stated).fit()

    runs = []
    for _ in range(3):
        seconds, results = timed(fit)
        runs.append([seconds, timed(results.conf_int)[0], timed(results.summary)[0]])
    one_fit, limits, rest = np.min(runs, axis=0)
    fits = (limits + rest) / one_fit
    print(f"| {name} | {one_fit:.2f} s | {limits / one_fit:.1f} fits | {fits:.1f} fits |")
    return fits


def main():
    rng = np.random.default_rng(0)
    growth = bands(rng)
    sizes = {"a": 12, "b": 8, "c": 60, "g": 2000}
    data = pd.DataFrame({name: rng.integers(0, size, ROWS) for name, size in sizes.items()})
    data["y"] = rng.poisson(np.exp(0.03 * data.a + 0.04 * data.b + 0.005 * data.c - 1))
    print("\n| model | fit | `conf_int()` | `summary()` |\n| --- | --- | --- | --- |")
    fits = [
        summary("155 coefficients, 231 constraints", "y ~ C(a) * C(b) + C(c)", data, "abc"),
        summary("2,011 coefficients, 11 constraints", "y ~ C(a) + C(g)", data, "a"),
    ]
    if max(fits) > MOST_FITS:
        print(f"The aim for a summary is {MOST_FITS:g} fits.")
    return "A band's time grows faster than its points." if growth > MOST_GROWTH else 0


if __name__ == "__main__":
    sys.exit(main())
