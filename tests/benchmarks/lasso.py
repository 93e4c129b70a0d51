"""Time the lasso beside glum, on the motor tariff and on 10,000 x 500.

Run as ``python -m tests.benchmarks.lasso [--cpu] [name ...]``. With ``--cpu`` the times are the
process's own, which suits one thread on a busy machine.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor, GeneralizedLinearRegressorCV

import cirls_py as cirls

from . import tariff_data

CLOCK = time.process_time if "--cpu" in sys.argv else time.perf_counter


class Problem(NamedTuple):
    """`ours` takes lam, and `theirs` one of glum's estimators with its further arguments."""

    rows: float
    lams: tuple[float, ...]
    ours: Callable
    theirs: Callable


def tariff():
    table = tariff_data.policies()
    table["vehicle_age"] /= 10  # the lasso suits columns of like scales
    # glum orders levels as text, and a lasso depends on which comes first.
    for name in ("bonus_malus", "power"):
        table[name] = table[name].astype("category").cat.rename_categories("{:03}".format)
    family = sm.families.Poisson()
    rates = table.assign(claims=table.claims / table.years)

    def ours(lam):
        stated = {"family": family, "exposure": "years", "penalty": cirls.lasso(lam=lam)}
        return cirls.glm(tariff_data.FORMULA, table, **stated).fit()

    def theirs(estimator, **options):
        peer = estimator(
            family="poisson", formula=tariff_data.FORMULA, drop_first=True, l1_ratio=1, **options
        )
        return peer.fit(rates, sample_weight=table.years)

    return Problem(table.years.sum(), (100.0, 5.0), ours, theirs)


def dense(name):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10_000, 500)) + 0.5 * rng.normal(size=(10_000, 1))
    eta = X[:, :50] @ rng.normal(0, 0.1, 50)
    y, family = {
        "normal": (eta + rng.normal(size=len(X)), sm.families.Gaussian()),
        "poisson": (rng.poisson(np.exp(eta)), sm.families.Poisson()),
        "binomial": (rng.binomial(1, 1 / (1 + np.exp(-eta))), sm.families.Binomial()),
    }[name]
    design = sm.add_constant(X)

    def ours(lam):
        return cirls.ConstrainedGLM(y, design, family, penalty=cirls.lasso(lam=lam)).fit()

    def theirs(estimator, **options):
        return estimator(family=name, l1_ratio=1, **options).fit(X, y)

    return Problem(len(X), (150.0, 10.0), ours, theirs)


PROBLEMS = {
    "tariff": tariff,
    "normal": lambda: dense("normal"),
    "poisson": lambda: dense("poisson"),
    "binomial": lambda: dense("binomial"),
}


def timed(function, *arguments, repeats=1, **options):
    """Return the least seconds of some calls, and the value."""
    seconds = []
    for _ in range(repeats):
        start = CLOCK()
        value = function(*arguments, **options)
        seconds.append(CLOCK() - start)
    return min(seconds), value


def show(label, ours, theirs):
    verdict = ", MISSED" if ours > theirs else ""
    print(
        f"  {label:52}{ours:8.2f} s{theirs:8.2f} s{ours / theirs:6.2f} of glum's{verdict}",
        flush=True,
    )


def one_fit(problem, lam):
    """glum stops at its default tolerance; to come nearer the optimum would only take it longer."""
    seconds, res = timed(problem.ours, lam, repeats=3)
    assert res.converged
    alpha = lam / problem.rows
    theirs, peer = timed(problem.theirs, GeneralizedLinearRegressor, alpha=alpha, repeats=2)
    # glum has another order of columns.
    apart = np.abs(np.sort(peer.coef_) - np.sort(np.asarray(res.params)[1:])).max()
    show(f"lam = {lam:g}: {res.df_model:.0f} selected, {apart:.0e} apart", seconds, theirs)


def cross_validation(problem):
    seconds, res = timed(problem.ours, "cv")
    theirs, peer = timed(problem.theirs, GeneralizedLinearRegressorCV)
    lams = f"{res.lam['lasso']:.3g} of {len(res.path)}, glum {peer.alpha_ * problem.rows:.3g}"
    show(f"lam = 'cv': {lams} of {peer.alphas_.size}", seconds, theirs)


def main(names):
    for name in names or PROBLEMS:
        print(name)
        problem = PROBLEMS[name]()
        for lam in problem.lams:
            one_fit(problem, lam)
        cross_validation(problem)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DeprecationWarning)
    main([name for name in sys.argv[1:] if name != "--cpu"])
