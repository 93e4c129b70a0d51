"""Time to build a model, before any fit, against statsmodels' GLM."""

import time

import numpy as np
import pandas as pd
import statsmodels.api as sm

from cirls_py._data import CheckedGLM


def compare(label, build, repeats):
    seconds = []
    for cls in (CheckedGLM, sm.GLM):
        times = []
        for _ in range(repeats):
            start = time.process_time()
            assert build(cls).exog_names
            times.append(time.process_time() - start)
        seconds.append(min(times))
    ours, theirs = seconds
    print(
        f"{label:28} {ours * 1e3:9.3f} ms, statsmodels {theirs * 1e3:9.3f} ms: {theirs / ours:.1f}x"
    )


def run(n, p, repeats):
    rng = np.random.default_rng(0)
    x, y = rng.random((n, p)), rng.poisson(2, n)
    x[:, 0] = 1
    family = sm.families.Poisson()
    compare(f"arrays, {n} x {p}", lambda cls: cls(y, x, family), repeats)
    table, response = pd.DataFrame(x, copy=False), pd.Series(y)
    compare(f"DataFrame, {n} x {p}", lambda cls: cls(response, table, family), repeats)
    data = pd.DataFrame({"y": y, "x": x[:, 1], "g": rng.choice(list("abcde"), n)})
    formula = "y ~ bs(x, df=5) + C(g)"
    compare(f"formula, {n} rows", lambda cls: cls.from_formula(formula, data), repeats)


if __name__ == "__main__":
    run(500, 10, repeats=100)
    run(1_000_000, 50, repeats=1)
