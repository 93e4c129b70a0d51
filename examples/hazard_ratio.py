"""A simulated cohort, in which the hazard of death can only rise with blood pressure."""

import numpy as np
import pandas as pd

import cirls_py as cirls

rng = np.random.default_rng(4)
cohort = pd.DataFrame(
    {
        "pressure": rng.uniform(100, 190, 1500),
        "smoker": rng.integers(0, 2, 1500),
        "centre": rng.integers(0, 5, 1500),
        "age_at_entry": rng.uniform(50, 70, 1500),
    }
)


def true_ratio(pressure):
    return np.exp((np.maximum(pressure - 120, 0) / 65) ** 2)


hazard = 0.02 * (1 + cohort.centre / 4) * true_ratio(cohort.pressure) * 1.8**cohort.smoker
years_left = rng.exponential(1 / hazard)
cohort["died"] = years_left < 12
cohort["age"] = cohort.age_at_entry + np.minimum(years_left, 12)

# Age is the time scale, so people enter late. Each centre has its own baseline hazard.
res = cirls.phreg(
    "age ~ ns(pressure, df=6) + smoker",
    cohort,
    status="died",
    entry="age_at_entry",
    strata="centre",
    ties="efron",
    constraints=cirls.shape("pressure", "inc"),
).fit()
print(res.summary())

ratios = res.effect("pressure", at=range(105, 186, 10), ref=120, exp=True)
ratios["true"] = true_ratio(ratios.index)
print("Hazard ratios against 120 mmHg", ratios.round(2), sep="\n")

people = pd.DataFrame({"pressure": [120, 170], "smoker": 0, "centre": 2}, ["normal", "high"])
print("Survival from the age of 50", res.survival(people, [60, 70]).round(2), sep="\n")
