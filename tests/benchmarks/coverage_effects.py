"""Simulate the cover of contrasts, joint effects and sums over some of the lags.

``python -m tests.benchmarks.coverage_effects [--only PATTERN] [--replicates N]`` prints a table of
docs/coverage.md, and fails if a figure misses its target.
"""

import re
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import cirls_py as cirls

from .coverage import FAMILIES, N
from .study import ALPHA, covers, run, show

LEAST_COVER = 93.0
DATA = pd.DataFrame({"a": np.arange(N) % 4, "b": np.arange(N) // 4 % 3})
DATA["x"] = np.random.default_rng(0).uniform(0, 1, N)


class Setting(NamedTuple):
    """A model, its true effects in units of one observation's noise, and the rows to cover."""

    terms: str
    constraints: list
    truths: dict[str, np.ndarray]
    targets: Callable[[cirls.ConstrainedGLM], dict[str, pd.DataFrame]]


def steps_of_a_curve(model):
    L = model.contrast("x", [0.25, 0.5, 0.75, 0.95], ref=0.05)
    return {"`contrast`: middle half": L.diff(2).iloc[[2]], "`contrast`: rise": L.iloc[[3]]}


def cells(model):
    L = model.contrast(["a", "b"])
    return {"joint: cell (1, 1)": L.loc[[(1, 1)]], "joint: last cell": L.loc[[(3, 2)]]}


def windows(model):
    return {
        f"`slice({first}, {last})`": model.contrast("x", 0.9, 0.1, lag=slice(first, last))
        for first, last in [(0, 3), (4, 10)]
    }


def fading(values):
    return np.convolve(values, 0.5 ** np.arange(1, 12))[:N]


ZERO = np.zeros(N)
SETTINGS = {
    "rising spline": Setting(
        "bs(x, df=6)",
        [cirls.shape("x", "inc")],
        {"flat": ZERO, "sloped": DATA.x / 2},
        steps_of_a_curve,
    ),
    "4 × 3 rising cells": Setting(
        "C(a) * C(b)",
        [cirls.shape("a", "inc"), cirls.shape("b", "inc")],
        {"flat": ZERO, "sloped": DATA.a * (1 + DATA.b) / 20},
        cells,
    ),
    "11 non-negative lags": Setting(
        "crossbasis(x, 10)",
        [cirls.shape("x", "pos", along="lag")],
        {"zero": ZERO, "fading": fading(DATA.x)},
        windows,
    ),
    "saturating, decaying": Setting(
        "crossbasis(x, 10, dict(df=2), dict(df=3))",
        [cirls.shape("x", "inc", "ccv", along="exposure"), cirls.shape("x", "dec", along="lag")],
        {"zero": ZERO},
        windows,
    ),
}


def simulate(setting, effects, family, base, draw, rng, replicates):
    """Return the targets' names, and for each the cover and the width over the unconstrained."""
    model = cirls.glm(f"x ~ {setting.terms}", DATA, constraints=setting.constraints)
    X = model.exog
    noise = family.weights(family.fitted(np.array([base])))[0] ** -0.5
    linear = base + noise * np.asarray(effects)[-len(X) :]
    # Rounding keeps a true zero on the boundary.
    truth = np.linalg.lstsq(X, linear, rcond=None)[0].round(10)
    assert np.allclose(X @ truth, linear)
    targets = setting.targets(model)
    rows = pd.concat(targets.values()).to_numpy()
    stated = {"Cmat": model.Cmat, "lb": model.lb, "ub": model.ub}
    runs = []
    for _ in range(replicates):
        fit = cirls.ConstrainedGLM(draw(rng, family.fitted(linear)), X, family, **stated).fit(
            nsim=50
        )
        ends = fit.t_test(rows).conf_int(ALPHA)
        deviations = np.einsum("ij,jk,ik->i", rows, fit.uncons().cov_params(), rows) ** 0.5
        plain_width = 2 * special.ndtri(1 - ALPHA / 2) * deviations
        runs.append([covers(ends, rows @ truth), np.diff(ends)[:, 0], plain_width])
    cover, width, plain_width = np.mean(runs, axis=0)
    return list(targets), cover, width / plain_width


def intervals(options):
    yield "setting", "target", "cover", "width"
    replicates = options.replicates
    for i, (name, setting) in enumerate(SETTINGS.items()):
        if not re.search(options.only, name):
            continue
        for j, (truth, effects) in enumerate(setting.truths.items()):
            results = [
                simulate(setting, effects, *family, np.random.default_rng([i, j, k]), replicates)
                for k, family in enumerate(FAMILIES.values())
            ]
            targets, cover, width = zip(*results)
            for row, target in enumerate(targets[0]):
                label = "" if row else f"{name}, {truth}"
                figures = (
                    show(np.array(cover)[:, row], LEAST_COVER),
                    show(np.array(width)[:, row], digits=2),
                )
                yield label, target, *figures


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The data contra")
    sys.exit(run([intervals], __doc__, replicates=1000))
