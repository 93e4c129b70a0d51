"""Monotone smoothing by REML and by GCV: error against R's scam, and time; and a large ridge.

`tests/reference/scam.json` has the mean link-scale RMSE of scam 1.2-22, ``s(x, bs="mpi", k=13)``,
on replicates 0 to 14 of each setting of `sample`.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import cirls_py as cirls

from . import tariff_data
from .timing import race

SCAM = json.loads((Path(__file__).parents[1] / "reference" / "scam.json").read_text())
CURVES = {
    "sigmoid": (0, lambda x: 1 / (1 + np.exp(-12 * (x - 0.5)))),
    "flat": (3, lambda x: 0.5 + 0 * x),
    "convex": (4, lambda x: x**3),
}
FAMILIES = {
    "gaussian": sm.families.Gaussian,
    "poisson": sm.families.Poisson,
    "binomial": sm.families.Binomial,
}


def respond(family, curve, rng):
    """Return a response and its linear predictor, for a curve between 0 and 1."""
    if family == "gaussian":
        return curve + rng.normal(0, 0.3, len(curve)), curve
    if family == "poisson":
        return rng.poisson(np.exp(2 * curve - 0.5)), 2 * curve - 0.5
    return rng.binomial(1, 1 / (1 + np.exp(1.5 - 3 * curve))), 3 * curve - 1.5


def sample(f, family, n, replicate):
    """Return a table of x, y and the true linear predictor eta."""
    stream, curve = CURVES[f]
    rng = np.random.default_rng([2026, stream, list(FAMILIES).index(family), n, replicate])
    x = np.sort(rng.uniform(0, 1, n))
    y, eta = respond(family, curve(x), rng)
    return pd.DataFrame({"x": x, "y": y, "eta": eta})


def model(data, family, lam, names=("x",)):
    return cirls.glm(
        "y ~ " + " + ".join(f"bs({name}, df=12)" for name in names),
        data,
        family=FAMILIES[family](),
        constraints=[cirls.shape(name, "inc") for name in names],
        penalty=[cirls.roughness(name, lam) for name in names],
    )


def errors(setting, lam):
    """Return the link-scale errors in a setting of scam.json, one replicate a row."""
    samples = [sample(setting["f"], setting["family"], setting["n"], r) for r in range(15)]
    fits = [model(data, setting["family"], lam).fit() for data in samples]
    return np.array([fit.predict(which="linear") - data.eta for fit, data in zip(fits, samples)])


def accuracy():
    for label, lam in (("REML", "reml"), ("GCV", None)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = [errors(setting, lam) for setting in SCAM]
        ratios = [np.sqrt((e**2).mean(axis=1)).mean() / s["rmse"] for e, s in zip(found, SCAM)]
        print(
            f"{label}: {np.exp(np.log(ratios).mean()):.3f} of scam's error in the geometric mean, "
            f"from {min(ratios):.2f} to {max(ratios):.2f}; greatest error "
            f"{max(np.abs(e).max() for e in found):.1f}; {len(caught)} warnings in "
            f"{15 * len(SCAM)} fits"
        )


def speed():
    for family in FAMILIES:
        for n in (100, 1000):
            rng = np.random.default_rng(0)
            data = pd.DataFrame(rng.uniform(0, 1, (n, 3)), columns=["x", "u", "v"])
            total = sum(curve(data[name]) for name, (_, curve) in zip("xuv", CURVES.values()))
            data["y"] = respond(family, total.to_numpy() / 2, rng)[0]
            models = {
                "REML": model(data, family, "reml"),
                "GCV": model(data, family, None),
                "three": model(data, family, "reml", "xuv"),
            }
            with warnings.catch_warnings(action="ignore"):
                times, _ = race({label: each.fit for label, each in models.items()}, 0.5, 3)
            print(
                f"{family}, {n} rows: REML {1e3 * times['REML']:.1f} ms, "
                f"{times['REML'] / times['GCV']:.2f} of GCV's time; three terms take "
                f"{times['three'] / times['REML']:.1f} times as long"
            )


def ridge():
    table = tariff_data.policies()
    models = {
        "plain": tariff_data.model(table, True),
        "chosen": tariff_data.model(table, True, cirls.ridge("postcode")),
    }
    times, results = race({label: each.fit for label, each in models.items()}, 3.0, 3)
    print(
        f"A ridge on 1,000 postcodes: lam = {results['chosen'].lam['postcode']:.1f} (the truth is "
        f"{0.15**-2:.1f}) in {times['chosen']:.1f} s, {times['chosen'] / times['plain']:.1f} times "
        "the fit with no penalty"
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("accuracy", "speed", "ridge"):
        globals()[part]()
