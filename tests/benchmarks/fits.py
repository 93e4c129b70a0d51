"""Time construction plus fit beside the peers.

Run as ``python -m tests.benchmarks.fits [workload ...]``.
"""

import sys
import tracemalloc
import warnings
from functools import partial

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..helpers import BACKENDS
from .timing import race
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
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", ConvergenceWarning)  # such as a fallback between backends
        seconds, fitted = race(fitters)
    for label, params in fitted.items():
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
        tall_extras(work)


def tall_extras(work):
    def summary():
        # Half the true coefficients are far below their bounds, of which the summary warns.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return work.results().summary()

    tenth = Workload(work.rows // 10, work.width, work.family, work.increasing)
    seconds = race({"fit": work.ours, "both": summary, "tenth": tenth.ours}, budget=5)[0]
    print(f"  summary() costs {seconds['both'] / seconds['fit'] - 1:.1f} fits; the limit is 3")
    memory, with_summary = peak_bytes(work.ours), peak_bytes(summary)
    print(
        f"  extra peak memory is {memory / work.X.nbytes:.2f} of the design, "
        f"{with_summary / work.X.nbytes:.2f} with summary(); the limit is 0.5"
    )
    print(
        f"  ten times the rows: {seconds['fit'] / seconds['tenth']:.1f}x the time and "
        f"{memory / peak_bytes(tenth.ours):.1f}x the memory; the limit is 12"
    )


def main(names=()):
    for name in names or WORKLOADS:
        compare(name)


if __name__ == "__main__":
    main(sys.argv[1:])
