"""A simulated dose-ranging trial, in which the response can only rise with the dose."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import cirls_py as cirls

trial = pd.DataFrame({"dose": [0, 5, 10, 20, 40, 80, 160], "patients": 60})
true_rate = expit(-1.5 + 2.2 * trial.dose / (15 + trial.dose))
trial["responders"] = np.random.default_rng(0).binomial(trial.patients, true_rate)
trial["others"] = trial.patients - trial.responders

# The doses keep their spacing, so "ccv" means that each further milligram adds less.
res = cirls.glm(
    "responders + others ~ C(dose)",
    trial,
    family=sm.families.Binomial(),
    constraints=cirls.shape("dose", "inc", "ccv"),
).fit()

band = res.get_prediction(trial).summary_frame()
curve = trial[["dose"]].assign(
    observed=trial.responders / trial.patients,
    fitted=band["mean"],
    lower=band["mean_ci_lower"],
    upper=band["mean_ci_upper"],
    true=true_rate,
)
print(curve.round(2).to_string(index=False))

odds_ratios = res.effect("dose", exp=True)
print("Odds ratios to placebo", odds_ratios.round(2), sep="\n")
print(f"No effect of the dose: p = {res.test_constraints('equality').pvalue:.2g}")
print(f"The shape holds: p = {res.test_constraints('constraints').pvalue:.2g}")
