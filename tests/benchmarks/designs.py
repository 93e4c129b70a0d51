"""Time Cox, conditional logistic and ordinal fits beside statsmodels' unconstrained ones.

Run as ``python -m tests.benchmarks.designs [model ...]``. Each time runs from the DataFrame to the
fit. The last column repeats our fit on ten times the rows.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import cirls_py as cirls

from .fits import peak_bytes
from .timing import race

ROWS = 100_000
NAMES = [f"x{j}" for j in range(20)]
RIGHT = " + ".join(NAMES)
NON_NEGATIVE = cirls.bounds(*NAMES, lb=0)


def table(rows):
    """Return an outcome of each kind, from ten positive effects and ten of zero."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, len(NAMES))), columns=NAMES)
    eta = data @ np.repeat([0.15, 0.0], 10)
    days = np.ceil(rng.exponential(700 * np.exp(-eta)))
    utility = (eta + rng.gumbel(size=rows)).to_numpy().reshape(-1, 4)
    return data.assign(
        days=np.minimum(days, 1000),
        died=(days <= 1000).astype(int),
        group=np.arange(rows) // 4,
        case=(utility == utility.max(axis=1, keepdims=True)).ravel().astype(int),
        grade=np.digitize(eta + rng.logistic(size=rows), [-1.5, -0.5, 0.5, 1.5]),
    )


def cox(data):
    return cirls.phreg(
        f"days ~ {RIGHT}", data, "died", ties="efron", constraints=NON_NEGATIVE
    ).fit()


def peer_cox(data):
    return smf.phreg(f"days ~ {RIGHT}", data, status="died", ties="efron").fit()


def matched(data):
    return cirls.conditional_logit(f"case ~ {RIGHT}", data, "group", constraints=NON_NEGATIVE).fit()


def peer_matched(data):
    return ConditionalLogit.from_formula(f"case ~ 0 + {RIGHT}", data, groups="group").fit()


def ordinal(data):
    return cirls.ordinal(f"grade ~ {RIGHT}", data, constraints=NON_NEGATIVE).fit()


def peer_ordinal(data):
    model = OrderedModel(data["grade"], data[NAMES], distr="logit")
    return model.fit(method="lbfgs", disp=False)


MODELS = {
    "cox": (cox, peer_cox),
    "matched": (matched, peer_matched),
    "ordinal": (ordinal, peer_ordinal),
}


def main(names):
    data = table(ROWS)
    tall = table(10 * ROWS)
    for name in names or MODELS:
        ours, peer = MODELS[name]
        fitters = {"ours": partial(ours, data), "tall": partial(ours, tall)}
        with warnings.catch_warnings(action="ignore"):
            seconds, fits = race(fitters | {"peer": partial(peer, data)})
        gap = np.abs(fits["ours"].uncons().params.to_numpy() - fits["peer"].params)[:20].max()
        memory = peak_bytes(fitters["tall"]) / peak_bytes(fitters["ours"])
        print(
            f"{name:8} ours {seconds['ours']:.3f} s, statsmodels {seconds['peer']:.2f} s: "
            f"{seconds['peer'] / seconds['ours']:.0f}x; unconstrained fits differ by {gap:.0e}; "
            f"ten times the rows: {seconds['tall'] / seconds['ours']:.1f}x the time and "
            f"{memory:.1f}x the memory",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
