"""Simulate the cover of intervals beside `lasso` and `fuse`.

``python -m tests.benchmarks.coverage_selection [--only PATTERN] [--replicates N]`` prints a table
of docs/coverage.md, and fails if a figure misses its target.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import statsmodels.api as sm

import cirls_py as cirls

from .coverage import FAMILIES, LEAST_COVER
from .study import ALPHA, chosen, covers, run, show

ROWS, WIDTH = 300, 10
NAMES = [f"x{j + 1}" for j in range(WIDTH)]
UNIT = np.eye(WIDTH + 1)[1:]
RNG = np.random.default_rng(0)
COLUMNS = sm.add_constant((RNG.normal(size=(ROWS, WIDTH)) + RNG.normal(size=(ROWS, 1))) / 2**0.5)
LEVELS = sm.add_constant(np.eye(WIDTH + 1)[np.arange(ROWS) % (WIDTH + 1), 1:])


class Setting(NamedTuple):
    """`truth` is in standard errors, and each target is a row."""

    family: str
    X: np.ndarray
    constraints: object
    penalty: object
    truth: np.ndarray
    targets: dict[str, np.ndarray]


WEAK = np.r_[4, 1.5, 1.5, np.zeros(WIDTH - 3)]
STEP = np.where(np.arange(WIDTH) < 5, 0.0, 1.5)
SLOPES = {"at 4 SE": UNIT[0], "at 1.5 SE": UNIT[1], "zero": UNIT[-1]}
TOTAL = {"total": UNIT.sum(axis=0)}
STEPS = {"the step": UNIT[5] - UNIT[4], "last − first": UNIT[-1]}
SIGNS = cirls.bounds(NAMES, lb=0)
RISING = cirls.shape(NAMES, "pos", "inc")
BY_BIC = cirls.lasso(lam="bic")
SETTINGS = {
    "lasso, `cv`": Setting("Gaussian", COLUMNS, None, cirls.lasso(), WEAK, SLOPES),
    "lasso with signs, `bic`": Setting("logistic", COLUMNS, SIGNS, BY_BIC, WEAK, SLOPES),
    "lasso with signs, `bic`, all zero": Setting(
        "Poisson", COLUMNS, SIGNS, BY_BIC, 0 * WEAK, TOTAL
    ),
    "fuse, rising, `bic`, one step": Setting(
        "Poisson", LEVELS, RISING, cirls.fuse(NAMES, "bic"), STEP, STEPS
    ),
}


def simulate(setting, rng, replicates):
    """Return each target's cover, its width over the unpenalised one's, and the naive cover."""
    family, base, draw = FAMILIES[setting.family]
    X = setting.X
    noise = family.weights(family.fitted(np.array([base])))[0] ** -0.5
    errors = noise * np.linalg.inv(X.T @ X).diagonal() ** 0.5
    truth = np.r_[base, setting.truth * errors[1:].mean()]
    rows = np.array(list(setting.targets.values()))
    runs = []
    for _ in range(replicates):
        y = draw(rng, family.fitted(X @ truth))
        model = cirls.ConstrainedGLM(
            y, X, family, constraints=setting.constraints, penalty=setting.penalty
        )
        res = model.fit(nsim=50)
        ends = res.t_test(rows).conf_int(ALPHA)
        plain = cirls.ConstrainedGLM(y, X, family, constraints=setting.constraints).fit(nsim=50)
        plain_ends = plain.t_test(rows).conf_int(ALPHA)
        naive = refitted_limits(y, X, family, res.params, rows)
        widths = np.diff(ends)[:, 0], np.diff(plain_ends)[:, 0]
        runs.append([covers(ends, rows @ truth), *widths, covers(naive, rows @ truth)])
    cover, width, plain_width, naive_cover = np.mean(runs, axis=0)
    return cover, width / plain_width, naive_cover


def refitted_limits(y, X, family, params, rows):
    """Return Wald's intervals in the model with the selected zeros and ties taken as known."""
    groups = np.equal.outer(params, np.unique(params[params != 0])).astype(float)
    refit = sm.GLM(y, X @ groups, family).fit()
    rows = rows @ groups
    errors = np.einsum("ij,jk,ik->i", rows, refit.cov_params(), rows) ** 0.5
    return (rows @ refit.params)[:, None] + np.outer(errors, [-1.96, 1.96])


def selection(options):
    yield "setting", "target", "cover", "width", "cover of a refit"
    for name, setting, rng in chosen(SETTINGS, options):
        cover, width, naive = simulate(setting, rng, options.replicates)
        for row, target in enumerate(setting.targets):
            figures = (
                show(cover[row], LEAST_COVER),
                show(width[row], digits=2),
                show(naive[row], digits=0),
            )
            yield "" if row else f"{name}, {setting.family}", target, *figures


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The data contra")
    sys.exit(run([selection], __doc__, replicates=500))
