"""Estimate a production function knowing only that it is increasing and concave.

Output is simulated from a technology in which labour and capital substitute poorly. The usual
Cobb-Douglas form is wrong for it; the two shapes are right.
"""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import cirls_py as cirls


def technology(inputs):
    return (0.5 * inputs["labour"] ** -3 + 0.5 * inputs["capital"] ** -3) ** (-0.8 / 3)


rng = np.random.default_rng(0)
inputs = pd.DataFrame(rng.uniform(1, 10, (150, 2)), columns=["labour", "capital"])
output = technology(inputs) + rng.normal(scale=0.25, size=len(inputs))

fit = cirls.shape_regression(output, inputs, "inc", "ccv")
cobb_douglas = smf.ols(
    "np.log(output) ~ np.log(labour) + np.log(capital)", inputs.assign(output=output)
).fit()

print("Root mean squared error against the true function")
for name, fitted in [
    ("increasing and concave", fit.fittedvalues),
    ("Cobb-Douglas", np.exp(cobb_douglas.fittedvalues)),
]:
    print(f"  {name:23}{np.sqrt(np.mean((fitted - technology(inputs)) ** 2)):.3f}")

plans = pd.DataFrame({"labour": [2.0, 4.0, 6.0, 8.0], "capital": 5.0})
print("Diminishing returns to labour")
print(plans.assign(fitted=fit.predict(plans), true=technology(plans)).round(2))
