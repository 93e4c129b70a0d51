"""Peak memory and time of marginal effects, beside the fit's and statsmodels' `get_margeff`.

Run as ``python -m tests.benchmarks.marginal_effects``. The fit runs from the DataFrame, and each
other call on a fit of its own, up to its intervals.
"""

import sys
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import cirls_py as cirls

POISSON = sm.families.Poisson()
MOST_MEMORY = 2.0
NUMBERS = [f"z{j}" for j in range(34)]
# The rows, and the formula's right side.
MODELS = {
    "dense, 50,000 × 43": (50_000, f"bs(x, df=5) + C(g // 25) + {' + '.join(NUMBERS)}"),
    "factors, 200,000 × 304": (200_000, "bs(x, df=5) + C(g) + C(h) + x:z0"),
}


def table(rows):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, len(NUMBERS))), columns=NUMBERS)
    data["x"] = rng.uniform(size=rows)
    data["g"] = rng.integers(100, size=rows)
    data["h"] = rng.integers(199, size=rows)
    return data.assign(y=rng.poisson(np.exp(data.x + data.g / 200)))


def fit(data, right):
    rising = cirls.shape("x", "inc")
    return cirls.glm(f"y ~ {right}", data, family=POISSON, constraints=rising).fit()


def cost(prepare):
    """Return the megabytes that a prepared call adds at its peak, and its seconds."""
    call = prepare()
    start = time.perf_counter()
    call()
    seconds = time.perf_counter() - start
    call = prepare()
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6, seconds


def margeff(results):
    return lambda: results.get_margeff().summary_frame()


def measure(rows, right):
    """Yield each call's name and cost, the fit first."""
    data = table(rows)
    factor = "C(g // 25)" if "g // 25" in right else "h"
    yield "fit", cost(lambda: partial(fit, data, right))
    yield "get_margeff", cost(lambda: margeff(fit(data, right)))
    for words, name in {"slope": "x", "levels": factor}.items():
        found = cost(lambda name=name: partial(fit(data, right).marginal_effect, name))
        yield f"marginal_effect, {words}", found
    if rows <= 50_000:
        plain = smf.glm(f"y ~ {right}", data, family=POISSON).fit()
        yield "statsmodels' get_margeff", cost(lambda: margeff(plain))


def main():
    warnings.simplefilter("ignore")
    misses = 0
    print("| model | call | peak MB | times the fit's | seconds |\n" + "| --- " * 5 + "|")
    for model, setting in MODELS.items():
        costs = dict(measure(*setting))
        for call, (memory, seconds) in costs.items():
            ratio = memory / costs["fit"][0]
            print(f"| {model} | {call} | {memory:.0f} | {ratio:.2f} | {seconds:.2f} |", flush=True)
            if ratio > MOST_MEMORY and "statsmodels" not in call:
                misses += 1
    return f"{misses} calls take over twice the fit's memory." if misses else 0


if __name__ == "__main__":
    sys.exit(main())
