"""Time constrained Poisson fits with absorbed factors, beside pyfixest's unconstrained ones.

Run as ``python -m tests.benchmarks.absorbed [rows]``. Each fit starts from a DataFrame.
"""

import json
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


def our_fit(table, factors):
    constraints = cirls.bounds(*COLUMNS, lb=0)
    formula = "y ~ " + " + ".join(COLUMNS)
    poisson = sm.families.Poisson()
    return cirls.glm(formula, table, family=poisson, absorb=factors, constraints=constraints).fit()


def pyfixest_fit(table, factors):
    import pyfixest

    formula = f"y ~ {' + '.join(COLUMNS)} | {' + '.join(factors)}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it reports the rows that it drops
        return pyfixest.fepois(formula, table, vcov="iid")


def measure(who, workload, rows):
    """Fit in a new process; return its seconds, added megabytes and coefficients."""
    command = [sys.executable, "-m", __spec__.name, "--measure", who, workload, str(rows)]
    return json.loads(subprocess.run(command, capture_output=True, check=True, text=True).stdout)


def report(who, workload, rows):
    def megabytes(field):  # these files are Linux's
        return int(Path("/proc/self/status").read_text().partition(field)[2].split()[0]) / 1024

    fit = pyfixest_fit if who == "pyfixest" else our_fit
    factors = WORKLOADS[workload][0]
    fit(make_table(workload, 10_000), factors)  # imports and any compilation are not counted
    table = make_table(workload, int(rows))
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = megabytes("VmRSS:")
    start = time.perf_counter()
    results = fit(table, factors)
    found = {"seconds": time.perf_counter() - start, "megabytes": megabytes("VmHWM:") - before}
    if who == "pyfixest":
        found["params"] = results.coef()[COLUMNS].tolist()
    else:
        assert results.converged and len(results.active_cons)
    if who == "checked":
        found["params"] = results.uncons().params.tolist()
    print(json.dumps(found))


def main(rows=ROWS):
    print("| workload | seconds | pyfixest | speed-up | MB | pyfixest | at 10x: time | memory |")
    print("| --- " * 8 + "|")
    missed = []
    for workload, (_, target) in WORKLOADS.items():
        ours = measure("checked", workload, rows)
        peer = measure("pyfixest", workload, rows)
        larger = measure("ours", workload, 10 * rows)
        np.testing.assert_allclose(ours["params"], peer["params"], atol=1e-6)
        speed_up = peer["seconds"] / ours["seconds"]
        cells = [
            workload,
            *(f"{x:.1f}" for x in (ours["seconds"], peer["seconds"], speed_up)),
            *(f"{x['megabytes']:.0f}" for x in (ours, peer)),
            *(f"{larger[name] / ours[name]:.1f}" for name in ("seconds", "megabytes")),
        ]
        print("| " + " | ".join(cells) + " |", flush=True)
        if speed_up < target or ours["megabytes"] > peer["megabytes"]:
            missed.append(workload)
    sys.exit(f"Too slow or too large: {', '.join(missed)}." if missed else 0)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        report(*sys.argv[2:])
    else:
        main(*map(int, sys.argv[1:]))
