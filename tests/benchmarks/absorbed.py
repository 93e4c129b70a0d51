"""Time constrained Poisson fits with absorbed factors, beside pyfixest's unconstrained ones.

Run as ``python -m tests.benchmarks.absorbed [rows]``. Each fit starts from a DataFrame.
"""

import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import cirls_py as cirls

ROWS = 1_000_000
COLUMNS = [f"x{j}" for j in range(10)]
# Each workload's absorbed factors, and the least speed-up that it should show.
WORKLOADS = {
    "one factor": (["unit"], 3.0),
    "two factors": (["unit", "firm"], 1.5),
    "gravity": (["pair", "exporter_year", "importer_year"], 1.5),
}


def make_table(workload, rows):
    """Return ten rows for each unit and 500 for each firm, or a square of trade over ten years."""
    rng = np.random.default_rng(0)
    if workload == "gravity":
        countries = round((rows / 10) ** 0.5)
        rows = 10 * countries**2
        exporter, importer, year = np.unravel_index(np.arange(rows), (countries, countries, 10))
        factors = {
            "pair": exporter * countries + importer,
            "exporter_year": exporter * 10 + year,
            "importer_year": importer * 10 + year,
        }
    else:
        factors = {"unit": rng.integers(rows // 10, size=rows)}
        if workload == "two factors":
            factors["firm"] = rng.integers(rows // 500, size=rows)
    spread = 1.0 if workload == "gravity" else 0.5
    effects = sum(rng.normal(0, spread, codes.max() + 1)[codes] for codes in factors.values())
    table = pd.DataFrame(factors)
    predictor = effects.copy()
    for name, slope in zip(COLUMNS, [0.2, 0.15, 0.1, 0.1, 0.05, 0.05, 0, 0, 0, -0.02]):
        table[name] = rng.normal(size=rows) + 0.2 * effects
        predictor += slope * table[name].to_numpy()
    table["y"] = rng.poisson(np.exp(predictor))
    return table


def our_fit(table, factors, constrained=True):
    constraints = cirls.bounds(*COLUMNS, lb=0) if constrained else None
    formula = "y ~ " + " + ".join(COLUMNS)
    poisson = sm.families.Poisson()
    return cirls.glm(formula, table, family=poisson, absorb=factors, constraints=constraints).fit()


def pyfixest_fit(table, factors):
    import pyfixest

    formula = f"y ~ {' + '.join(COLUMNS)} | {' + '.join(factors)}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it reports the rows that it drops
        return pyfixest.fepois(formula, table, vcov="iid")


def seconds(function, *arguments, rounds=3):
    """Return the least processor time of some calls, and the last one's value."""
    times = []
    for _ in range(rounds):
        start = time.process_time()
        value = function(*arguments)
        times.append(time.process_time() - start)
    return min(times), value


def peak_memory(who, workload, rows):
    """Return the resident bytes that a fit adds to a new process that holds the table."""
    command = [sys.executable, "-m", __spec__.name, "--memory", who, workload, str(rows)]
    return int(subprocess.run(command, capture_output=True, check=True, text=True).stdout)


def report_memory(who, workload, rows):
    def status(field):  # these files are Linux's
        return 1024 * int(Path("/proc/self/status").read_text().partition(field)[2].split()[0])

    fit = pyfixest_fit if who == "pyfixest" else our_fit
    factors = WORKLOADS[workload][0]
    fit(make_table(workload, 10_000), factors)
    table = make_table(workload, int(rows))
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = status("VmRSS:")
    fit(table, factors)
    print(status("VmHWM:") - before)


def main(rows=ROWS):
    for workload, (factors, target) in WORKLOADS.items():
        pyfixest_fit(make_table(workload, 10_000), factors)  # any compilation is not timed
        table = make_table(workload, rows)
        ours, results = seconds(our_fit, table, factors)
        theirs, peer = seconds(pyfixest_fit, table, factors, rounds=2)
        assert results.converged and len(results.active_cons)
        free = our_fit(table, factors, constrained=False)
        np.testing.assert_allclose(free.params, peer.coef()[COLUMNS], atol=1e-6)
        np.testing.assert_allclose(free.bse, peer.se()[COLUMNS], rtol=0.1)  # it corrects for df
        missed = ", MISSED" if theirs / ours < target else ""
        print(f"{workload}, {len(table):,} rows")
        print(
            f"  time    {ours:6.2f} s, pyfixest {theirs:6.2f} s: speed-up {theirs / ours:.1f}",
            end="",
        )
        print(f"; the target is {target}{missed}", flush=True)

        own, peers = (peak_memory(who, workload, rows) / 1e6 for who in ("ours", "pyfixest"))
        missed = ", MISSED" if own > peers else ""
        print(f"  memory  {own:6.0f} MB, pyfixest {peers:6.0f} MB{missed}", flush=True)

        del table, results, peer, free
        longer, _ = seconds(our_fit, make_table(workload, 10 * rows), factors, rounds=1)
        larger = peak_memory("ours", workload, 10 * rows) / 1e6
        print(f"  ten times the rows and levels: {longer / ours:.1f} times the time, ", end="")
        print(f"{larger / own:.1f} times the memory", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--memory"]:
        report_memory(*sys.argv[2:])
    else:
        main(*map(int, sys.argv[1:]))
