"""Time construction plus fit beside the peers.

Run as ``python -m tests.benchmarks.fits [workload ...]``.
"""

import sys
import tracemalloc
import warnings
from functools import partial

from ..helpers import BACKENDS
from .timing import timed
from .workloads import WORKLOADS, Workload

# The peer that each workload is judged against, and the ratio to reach.
TARGETS = {
    "small": ("statsmodels", 3),
    "medium": ("statsmodels", 6),
    "tall": ("glum", 2),
    "wide": ("glum", 1.5),
    "chain": ("quadprog", 5),
}
# Peers that finish within a minute.
PEERS = {
    "small": ("statsmodels", "glum", "cvxpy"),
    "medium": ("statsmodels", "glum", "cvxpy"),
    "tall": ("statsmodels", "glum"),
    "wide": ("statsmodels", "glum"),
    "chain": ("statsmodels", "quadprog"),
}


def peak_bytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def compare(name):
    work = WORKLOADS[name]()
    results = work.results()
    print(f"\n{name}: {work.X.shape}, {len(results.active_cons)} of {len(work.Cmat)} rows bind")
    fitters = {f"ours, {solver}": partial(work.ours, solver) for solver in BACKENDS}
    fitters |= {
        peer: work.quadprog() if peer == "quadprog" else getattr(work, peer) for peer in PEERS[name]
    }
    seconds = {}
    for label, fitter in fitters.items():
        with warnings.catch_warnings(action="ignore" if label in PEERS[name] else "default"):
            seconds[label], params = timed(fitter)
        expected = results.uncons().deviance if label == "statsmodels" else results.deviance
        excess = work.deviance(params) / expected - 1
        ratio = seconds[label] / seconds["ours, hinge"]
        print(
            f"  {label:15}{seconds[label]:10.4g} s{ratio:8.1f}x   deviance {excess:+.0e}",
            flush=True,
        )
        assert abs(excess) < (1e-3 if label == "glum" else 1e-6), "the deviances differ"
    peer, target = TARGETS[name]
    print(f"  {seconds[peer] / seconds['ours, hinge']:.1f}x {peer}; the target is {target}x")
    if name == "tall":
        tall_extras(work, seconds["ours, hinge"])


def tall_extras(work, fit_seconds):
    both = timed(lambda: work.results().summary())[0]
    print(f"  summary() costs {both / fit_seconds - 1:.1f} fits; the limit is 3")
    memory, with_summary = peak_bytes(work.ours), peak_bytes(lambda: work.results().summary())
    print(
        f"  extra peak memory is {memory / work.X.nbytes:.2f} of the design, "
        f"{with_summary / work.X.nbytes:.2f} with summary(); the limit is 0.5"
    )
    tenth = Workload(work.rows // 10, work.width, work.family, work.increasing)
    print(
        f"  ten times the rows: {fit_seconds / timed(tenth.ours)[0]:.1f}x the time and "
        f"{memory / peak_bytes(tenth.ours):.1f}x the memory; the limit is 12"
    )


def main(names=()):
    for name in names or WORKLOADS:
        compare(name)


if __name__ == "__main__":
    main(sys.argv[1:])
