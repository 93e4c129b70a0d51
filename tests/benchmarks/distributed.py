"""A fit on Parquet files over three times as large as the workers' memory, against reading them.

It writes about 3.4 GB to a temporary folder, which it removes.
"""

import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import statsmodels.api as sm
from distributed import Client, LocalCluster

import cirls_py as cirls
from cirls_py._dask.source import DaskSource

WORKERS, LIMIT = 2, 512 * 2**20
FILES, ROWS, WIDTH = 280, 50_000, 31
COLUMNS = ["const", *(f"x{j}" for j in range(1, WIDTH))]
TRUTH = np.r_[0.5, np.resize([0.05, -0.05], WIDTH - 1)]


def simulate(number):
    rng = np.random.default_rng(number)
    exog = rng.standard_normal((WIDTH, ROWS)).T
    exog[:, 0] = 1
    return exog, rng.poisson(np.exp(exog @ TRUTH))


def distance_from_optimum(result):
    """Return the Newton step left on the binding face, from the score summed by plain NumPy."""
    params, score, curvature = result.params.to_numpy(), 0.0, 0.0
    for exog, y in map(simulate, range(FILES)):
        mean = np.exp(exog @ params)
        score, curvature = score + (y - mean) @ exog, curvature + exog.T * mean @ exog
    free = params != 0
    assert (params >= 0).all() and (score[~free] < 0).all()
    return np.abs(np.linalg.solve(curvature[np.ix_(free, free)], score[free])).max()


def peak_memory():
    # getrusage would report the parent's peak, which a new process inherits.
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def count_passes():
    passes, run = [], DaskSource._run
    DaskSource._run = lambda self, job: passes.append(job) or run(self, job)
    return passes


def main(folder):
    (files := folder / "data").mkdir()
    for number in range(FILES):
        exog, y = simulate(number)
        table = pd.DataFrame(exog, columns=COLUMNS).assign(y=y)
        table.to_parquet(files / f"{number:04}.parquet", use_dictionary=["const", "y"])
    size = sum(path.stat().st_size for path in files.iterdir())
    ratio = size / (WORKERS * LIMIT)
    assert ratio >= 3
    print(f"{FILES * ROWS:,} x {WIDTH} in {FILES} files: {size / 1e9:.2f} GB on disk")
    print(f"{ratio:.1f} times the limit of {WORKERS} workers of {LIMIT / 2**20:.0f} MiB")

    cluster = LocalCluster(
        n_workers=WORKERS,
        threads_per_worker=1,
        memory_limit=LIMIT,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",  # None would still claim port 8787
        scheduler_kwargs={"dashboard": False},
        local_directory=folder,
    )
    with cluster, Client(cluster) as client:
        workers, passes = set(client.nthreads()), count_passes()
        data = dd.read_parquet(files)
        start = time.perf_counter()
        result = cirls.distributed.fit(
            data.y, data[COLUMNS], sm.families.Poisson(), constraints=cirls.bounds(*COLUMNS, lb=0)
        )
        result.summary()
        fitting = time.perf_counter() - start
        peaks = client.run(peak_memory)
        assert result.converged and set(peaks) == workers, "a worker was restarted"
        print(f"fit and summary: {fitting:.0f} s in {len(passes)} passes")
        print(f"peak memory of a worker: {max(peaks.values()) / 2**20:.0f} MiB")
        start = time.perf_counter()
        data.sum().compute()
        reading = time.perf_counter() - start
    print(f"data.sum(): {reading:.1f} s, so the fit costs {fitting / reading:.1f} of those")
    print(f"peak memory of the caller and scheduler: {peak_memory() / 2**20:.0f} MiB")
    print(f"{len(result.active_cons)} of {WIDTH} bounds bind")
    print(f"distance from the optimum: {distance_from_optimum(result):.1e}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
