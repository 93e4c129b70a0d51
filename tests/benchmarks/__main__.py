"""Run every timed benchmark of docs/performance.md: ``python -m tests.benchmarks``."""

import subprocess
import sys

# A process each, because some report their process's peak memory.
failed = []
for name in (
    "fits",
    "tariff",
    "absorbed",
    "designs",
    "lasso",
    "turning",
    "smoothing",
    "draws",
    "intervals",
    "marginal_effects",
    "attributable",
    "geometry",
    "shape_regression",
    "distributed",
):
    print(f"\n===== {name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"{__package__}.{name}"]).returncode:
        failed.append(name)
sys.exit(f"Failed: {', '.join(failed)}." if failed else 0)
