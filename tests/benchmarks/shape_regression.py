"""Shape regression in two variables, against cvxpy with Clarabel on all n^2 constraints.

The peer takes minutes; `--no-peer` leaves it out.
"""

import resource
import sys
import time

import cvxpy as cp
import numpy as np

from cirls_py import shape_regression

from .timing import once


def sample(n):
    rng = np.random.default_rng(0)
    X = rng.random((n, 2))
    return np.sqrt(X).sum(axis=1) + 0.2 * rng.normal(size=n), X


def timed(n, *shapes, **options):
    y, X = sample(n)
    seconds, fit = once(shape_regression, y, X, *shapes, **options)
    assert fit.converged
    return fit, seconds


def at_scale(n):
    for shapes, lipschitz in [(["ccv"], None), (["inc", "ccv"], None), (["inc"], None), ([], 1)]:
        _, seconds = timed(n, *shapes, lipschitz=lipschitz)
        print(f"n = {n}, {' and '.join(shapes) or 'Lipschitz':12} {seconds:6.1f} s")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    print(f"peak memory of the process: {peak / 1e9:.2f} GB (target: under 2)", flush=True)


def against_clarabel(n):
    fit, ours = timed(n, "ccv")
    y, X = sample(n)
    start = time.perf_counter()
    i, j = np.nonzero(~np.eye(n, dtype=bool))
    values, slopes = cp.Variable(n), cp.Variable(X.shape)
    tangents = values[i] + cp.sum(cp.multiply(slopes[i], X[j] - X[i]), axis=1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(values - y)), [values[j] <= tangents])
    problem.solve(cp.CLARABEL)
    theirs = time.perf_counter() - start
    print(
        f"n = {n}, ccv: {ours:.2f} s, Clarabel {theirs:.1f} s ({problem.status}): "
        f"{theirs / ours:.0f}x (target: 10); "
        f"fitted values differ by {np.abs(fit.fittedvalues - values.value).max():.1e}"
    )


if __name__ == "__main__":
    # The peak is that of the whole process, so the peer must come last.
    at_scale(2000)
    if "--no-peer" not in sys.argv:
        against_clarabel(400)
