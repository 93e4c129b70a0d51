"""Time `check_cmat`, `cones.edges` and the papers' backends, each beside a peer.

Run as ``python -m tests.benchmarks.geometry``.
"""

from functools import partial

import numpy as np
from scipy.optimize import nnls

import cirls_py as cirls

from ..shapes import bell, differences, increasing_convex
from .timing import once, race


def redundant_by_nnls(C):
    return [i for i, row in enumerate(C) if nnls(np.delete(C, i, axis=0).T, row)[1] < 1e-8]


def redundancy():
    rng, rows = np.random.default_rng(0), increasing_convex(200)
    cases = {
        "increasing and convex": rows,
        "  reversed": rows[::-1],
        "  shuffled": rng.permutation(rows),
        "  in a dense basis": rows @ np.linalg.qr(rng.normal(size=(200, 200)))[0],
        "random cone": np.abs(rng.normal(size=(1000, 8))),
    }
    print(f"{'check_cmat':24}{'rows':>6}{'redundant':>11}{'ours':>9}{'nnls':>9}{'ratio':>7}")
    for name, C in cases.items():
        seconds, found = race({f: partial(f, C) for f in (cirls.check_cmat, redundant_by_nnls)}, 1)
        (ours, peer), (check, redundant) = seconds.values(), found.values()
        assert check.redundant.tolist() == redundant
        print(f"{name:24}{len(C):6}{len(redundant):11}{ours:8.3f}s{peer:8.3f}s{peer / ours:7.1f}")
    seconds, _ = once(cirls.check_cmat, differences(1001))
    print(f"{'independent chain':24}{1000:6}{0:11}{seconds:8.3f}s")


def refusal(C):
    try:
        cirls.cones.edges(C)
    except cirls.ConstraintError:
        return
    raise AssertionError("The cone was expected to pass the limit.")


def edges():
    seconds, found = once(cirls.cones.edges, bell(50, 16, 35))
    print(f"\nedges of the bell on 50 points: {len(found):,} in {seconds:.2f}s")
    steps, eye = differences(12), np.eye(12)
    too_large = {
        "bell on 400 points": bell(400, 120, 280),
        "random cone": np.abs(np.random.default_rng(0).normal(size=(100, 20))),
        "ordered 12 x 12 table": np.vstack([np.kron(steps, eye), np.kron(eye, steps)]),
    }
    for name, C in too_large.items():
        print(f"refusal of the {name}: {once(refusal, C)[0]:.2f}s")


def backends():
    rng, solvers = np.random.default_rng(0), ["hinge", "quadprog", "mpdb", "dykstra"]
    cases = {
        "increasing, 200": differences(200),
        "increasing, 1,000": differences(1000),
        "increasing convex, 200": increasing_convex(200),
        "bell, 200": bell(200, 60, 140),
    }
    print(f"\n{'projection':24}" + "".join(f"{solver:>10}" for solver in solvers))
    for name, C in cases.items():
        y = np.linspace(0, 2, C.shape[1]) ** 2 + rng.normal(size=C.shape[1])
        seconds, found = race(
            {s: partial(cirls.cones.project, y, C, solver=s) for s in solvers}, 0.5
        )
        assert all(np.allclose(other.x, found["hinge"].x) for other in found.values())
        print(f"{name:24}" + "".join(f"{each:9.3f}s" for each in seconds.values()))


if __name__ == "__main__":
    redundancy()
    edges()
    backends()
