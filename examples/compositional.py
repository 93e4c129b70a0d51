"""Regression on the parts of a whole, on simulated soil samples.

Shares carry only relative information. When the coefficients of their logarithms sum to zero, the
fit is the same whether the parts are given as shares, percentages or grams.
"""

import numpy as np
import pandas as pd

import cirls_py as cirls

PARTS, TRUTH = ["sand", "silt", "clay", "humus"], np.array([-1.0, 0.2, 0.3, 0.5])

rng = np.random.default_rng(0)
shares = pd.DataFrame(rng.dirichlet([6, 5, 3, 2], 150), columns=PARTS)
moisture = 10 + np.log(shares) @ TRUTH + rng.normal(scale=0.5, size=len(shares))

terms = [f"np.log({part})" for part in PARTS]
formula = "moisture ~ " + " + ".join(terms)
res = cirls.glm(formula, shares.assign(moisture=moisture), constraints=cirls.zerosum(*terms)).fit()
print(res.summary())

grams = shares.mul(rng.uniform(50, 500, len(shares)), axis=0)
change = np.abs(res.predict(grams) - res.fittedvalues).max()
print(f"Giving the parts in grams changes the predictions by at most {change:.0e}.")
