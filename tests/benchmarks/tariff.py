"""Time a motor tariff from its DataFrame, beside glum's unconstrained formula fit.

Run as ``python -m tests.benchmarks.tariff [rows]``.
"""

import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import statsmodels.api as sm

import cirls_py as cirls

from . import tariff_data
from .timing import once, race

ROWS, NEW_ROWS = 680_000, 100_000
# The weight that suits postcode effects with the standard deviation of the simulated ones.
LAM = 1 / 0.15**2


def build(table, postcodes, lam=LAM):
    return tariff_data.model(table, postcodes, cirls.ridge("postcode", lam) if postcodes else None)


def glum_fit(table, postcodes):
    from glum import GeneralizedLinearRegressor

    penalty = {"alpha": 0}
    if postcodes:
        penalty = {"alpha": LAM / len(table), "P2": np.r_[np.zeros(107), np.ones(999)]}
    formula = tariff_data.FORMULA + " + postcode" * postcodes
    peer = GeneralizedLinearRegressor(
        family="poisson", formula=formula, drop_first=True, l1_ratio=0, **penalty
    )
    return peer.fit(table, offset=np.log(table.years))


def peak_memory(who, rows, postcodes):
    """Return the peak resident bytes of a new process that makes the table and fits it."""
    command = [sys.executable, "-m", __spec__.name, "--memory", who, str(rows), str(postcodes)]
    return int(subprocess.run(command, capture_output=True, check=True, text=True).stdout)


def report_memory(who, rows, postcodes):
    table = tariff_data.policies(int(rows))
    if who == "glum":
        glum_fit(table, int(postcodes))
    else:
        build(table, int(postcodes)).fit().summary()
    # getrusage would count the parent's peak too. This file is Linux's.
    print(1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]))


def show(label, value, unit, ratio=None, of="", limit=None):
    share = "" if ratio is None else f"{ratio:7.2f} {of}"
    verdict = "" if limit is None else f"; the limit is {limit}" + ", MISSED" * bool(ratio > limit)
    print(f"  {label:34}{value:9.3f} {unit:2}{share}{verdict}", flush=True)


def after_a_fit(model, action):
    """Return the median seconds of an action on a new result, which has cached nothing."""
    return np.median([once(action, model.fit())[0] for _ in range(3)])


def check_peer(table, peer):
    """Both libraries must be fitting the same model, apart from the constraints."""
    family = sm.families.Poisson()
    free = cirls.glm(tariff_data.FORMULA, table, family=family, exposure="years").fit()
    theirs = family.deviance(table.claims, peer.predict(table, offset=np.log(table.years)))
    assert 0 <= theirs / free.deviance - 1 + 1e-10 < 1e-3, "the deviances differ"


def compare(table, postcodes):
    model, new = build(table, postcodes), tariff_data.policies(NEW_ROWS, seed=1)
    new["age"] = new.age.clip(table.age.min(), table.age.max())
    seconds, fitted = race(
        {
            "glum": lambda: glum_fit(table, postcodes),
            "whole": lambda: build(table, postcodes).fit(),
            "build": lambda: build(table, postcodes),
        },
        rounds=3,
    )
    res, peer, fit = fitted["whole"], fitted["glum"], seconds["whole"]
    assert res.converged and len(res.params) == len(peer.coef_) + 1
    if not postcodes:
        check_peer(table, peer)
    print(f"\n{len(table)} rows, {len(res.params)} columns, {len(res.active_cons)} rows bind")
    print("  One fit is the time from the DataFrame to the constrained fit.")
    show("glum, unconstrained", seconds["glum"], "s")
    show("DataFrame to constrained fit", fit, "s", fit / seconds["glum"], "of glum's", 1)
    show("  of which building the model", seconds["build"], "s")
    summary = after_a_fit(model, lambda res: res.summary())
    show("summary()", summary, "s", summary / fit, "fits", 2)

    ours, theirs = (peak_memory(who, len(table), postcodes) / 1e9 for who in ("ours", "glum"))
    show("peak memory, with summary()", ours, "GB", ours / theirs, "of glum's", 1.25)
    seconds = race({"ours": lambda: res.predict(new), "glum": lambda: peer.predict(new)})[0]
    ratio = seconds["ours"] / seconds["glum"]
    show(f"predict, {NEW_ROWS} rows", seconds["ours"], "s", ratio, "of glum's", 2)
    if not postcodes:
        bands = after_a_fit(model, lambda res: res.get_prediction(new).summary_frame())
        show(f"get_prediction, {NEW_ROWS} rows", bands, "s", bands / fit, "fits", 5)
        return

    res.summary()
    show_saving(res, fit)
    chosen, res = once(lambda: build(table, postcodes, "reml").fit())
    show("the ridge's weight by REML", chosen, "s", chosen / fit, "fits", 5)
    summary = once(res.summary)[0]
    show("summary()", summary, "s", summary / chosen, "such fits", 2)
    show_saving(res, chosen)


def show_saving(res, fit):
    def saved():
        res.remove_data()
        return pickle.dumps(res)

    saving, content = once(saved)
    show("remove_data and saving", saving, "s", saving / fit, "fits", 1)
    show("saved size", len(content) / 1e6, "MB", len(content) / 25e6, "of 25 MB", 1)


def main(rows=ROWS):
    table = tariff_data.policies(int(rows))
    for postcodes in (0, 1):
        compare(table, postcodes)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DeprecationWarning)
    if sys.argv[1:2] == ["--memory"]:
        report_memory(*sys.argv[2:])
    else:
        main(*sys.argv[1:])
