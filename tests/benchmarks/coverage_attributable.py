"""Coverage of `attributable`'s 95% intervals: ``python -m tests.benchmarks.coverage_attributable``.

Under a log link the true number is ``sum(y * (1 - exp(-effect)))`` at the true effects, and under
any other it is the true total less that at the reference.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.signal import lfilter
from scipy.special import expit

import cirls_py as cirls

from .study import chosen, run, show

LEAST_COVER = 93.0
POISSON = sm.families.Poisson()


def doses(rng, step, family=POISSON, rows=240, rising=True, absorb=False, **options):
    """Eight doses whose effect rises by `step` from each to the next."""
    data = pd.DataFrame({"dose": np.arange(rows) % 8, "z": rng.normal(size=rows)})
    data["site"] = rng.integers(rows // 40 if absorb else 30, size=rows)
    effect = step * data.dose
    rest = 0.3 * data.z + (0.5 * np.sin(data.site) if absorb else 0)
    if family is POISSON:
        data["y"] = rng.poisson(np.exp(rest + effect))
        truth = data.y @ -np.expm1(-effect)
    else:
        data["y"] = rng.binomial(1, expit(rest + effect - 1))
        truth = (expit(rest + effect - 1) - expit(rest - 1)).sum()
    stated = {"constraints": cirls.shape("dose", "inc") if rising else None}
    if absorb:
        stated["absorb"] = "site"
    if options.get("cov_type") == "cluster":
        options["cov_kwds"] = {"groups": data.site}
    res = cirls.glm("y ~ C(dose) + z", data, family=family, **stated).fit(**options)
    return res.attributable("dose"), truth


def heat(rng, size, shape):
    """Two years of 20 deaths a day, with a risk that rises past 20 degrees and fades in a week."""
    temp = 15 + 7 * np.cos(np.arange(730) / 58.13) + rng.normal(0, 3, 730)
    effect = lfilter(0.5 ** np.arange(1, 9), 1, size * np.maximum(temp - 20, 0))
    data = pd.DataFrame({"temp": temp, "y": rng.poisson(20 * np.exp(effect))})
    formula = "y ~ crossbasis(temp, 7, dict(fun='bs', degree=1, knots=[12, 20, 24]))"
    constraints = shape and cirls.shape("temp", shape, along="exposure")
    res = cirls.glm(formula, data, family=POISSON, constraints=constraints).fit(scale="X2")
    return res.attributable("temp", 20, on=(20, None)), data.y[7:] @ -np.expm1(-effect[7:])


def channel(rng, size):
    """Two years of weekly sales, with a response to spending that fades over six weeks."""
    spend = rng.gamma(1, 1, 110) * (rng.random(110) < 0.6)
    effect = lfilter(size * 0.5 ** np.arange(7), 1, spend)
    data = pd.DataFrame({"spend": spend, "y": 20 + effect + rng.normal(size=110)})
    fading = cirls.shape("spend", "pos", "dec", along="lag")
    res = cirls.glm("y ~ crossbasis(spend, 6)", data, constraints=fading).fit()
    return res.attributable("spend", 0), effect[6:].sum()


LOGIT = sm.families.Binomial()
CASES = {
    "8 rising doses, counts, true zero": partial(doses, step=0),
    "the same, HC1": partial(doses, step=0, cov_type="HC1"),
    "the same, 30 clusters": partial(doses, step=0, cov_type="cluster"),
    "the same, 48 rows": partial(doses, step=0, rows=48),
    "8 rising doses, counts, small effect": partial(doses, step=0.02),
    "8 rising doses, counts, large effect": partial(doses, step=0.25),
    "8 free doses, counts, true zero, 80 rows": partial(doses, step=0, rows=80, rising=False),
    "8 free doses, counts, protective": partial(doses, step=-0.25, rising=False),
    "8 rising doses, logit, true zero": partial(doses, step=0, family=LOGIT),
    "8 rising doses, logit, large effect": partial(doses, step=0.25, family=LOGIT),
    "8 free doses, logit, large effect": partial(doses, step=0.25, family=LOGIT, rising=False),
    "heat, rising at each lag, true zero": partial(heat, size=0, shape="inc"),
    "heat, rising at each lag": partial(heat, size=0.03, shape="inc"),
    "heat, free": partial(heat, size=0.03, shape=None),
    "a channel that fades, true zero": partial(channel, size=0),
    "a channel that fades": partial(channel, size=0.5),
    "absorbed sites, counts, true zero": partial(doses, step=0, absorb=True),
    "absorbed sites, counts, large effect": partial(doses, step=0.25, absorb=True),
    "absorbed sites, logit, large effect": partial(doses, step=0.25, family=LOGIT, absorb=True),
}


def coverage(case, samples):
    covered = 0
    for seed in range(samples):
        table, truth = case(np.random.default_rng(seed))
        covered += table.number_lower.item() <= truth <= table.number_upper.item()
    return 100 * covered / samples


def intervals(options):
    yield "setting", "cover"
    for name, case, _ in chosen(CASES, options):
        yield name, show(coverage(case, options.replicates), LEAST_COVER)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.exit(run([intervals], __doc__, replicates=1000))
