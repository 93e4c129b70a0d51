"""A risk that falls smoothly with birth weight, after Meyer (2013), section 4.4.

The data are simulated, from a risk that drops steeply and then levels off above zero.
"""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import cirls_py as cirls


def risk(grams):
    return 0.12 + 0.8 * expit((950 - grams) / 70)


rng = np.random.default_rng(1)
data = pd.DataFrame({"grams": np.linspace(500, 1700, 223)})
data["ill"] = rng.binomial(1, risk(data.grams))

# For a quadratic spline the constraints ask for a decreasing curve and nothing more.
res = cirls.glm(
    "ill ~ bs(grams, knots=[800, 1100, 1400], degree=2)",
    data,
    family=sm.families.Binomial(),
    constraints=cirls.shape("grams", "dec"),
).fit()
# With many knots, a penalty that the data choose takes the place of choosing them.
smooth = cirls.glm(
    "ill ~ bs(grams, df=12)",
    data,
    family=sm.families.Binomial(),
    constraints=cirls.shape("grams", "dec"),
    penalty=cirls.roughness("grams", lam="reml"),
).fit()
line = cirls.glm("ill ~ grams", data, family=sm.families.Binomial()).fit()

new = pd.DataFrame({"grams": range(500, 1701, 100)})
fits = {"decreasing": res, "smooth": smooth, "unconstrained": res.uncons(), "linear": line}
table = new.assign(true=risk(new.grams), **{name: fit.predict(new) for name, fit in fits.items()})
print(table.round(2).to_string(index=False))
