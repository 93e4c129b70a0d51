"""Smoothing splines with an S or a bell shape, after Meyer (1999), section 5.

The coefficients of `0 + cr(...)` are the curve's values at its knots. With a knot at each point,
the penalised fit is the natural cubic smoothing spline.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

import cirls_py as cirls
from cirls_py import shape

SAMPLES, NOISE, LAM = 100, 0.2, 0.1
x = np.linspace(-4, 4, 25)
inner = x[1:-1]

s_shape = [
    shape("x", "pos", "inc"),
    shape("x", "cvx", on=(None, 0)),
    shape("x", "ccv", on=(0, None)),
]
bell_shape = [
    shape("x", "pos"),
    shape("x", "inc", "cvx", on=(None, -1)),
    shape("x", "ccv", on=(-1, 1)),
    shape("x", "dec", "cvx", on=(1, None)),
]
curves = {"S": (expit(2 * x), s_shape), "bell": (np.exp(-(x**2) / 2), bell_shape)}


def squared_errors(truth, shapes, rng):
    formula, smooth = "y ~ 0 + cr(x, knots=inner)", cirls.roughness("x", LAM)
    # The shapes' rows do not depend on the response, so they are found once.
    model = cirls.glm(formula, {"x": x, "y": truth}, constraints=shapes)
    rows = {"Cmat": model.Cmat, "lb": model.lb, "ub": model.ub}
    for y in rng.normal(truth, NOISE, (SAMPLES, len(x))):
        both = cirls.glm(formula, {"x": x, "y": y}, **rows, penalty=smooth).fit()
        shaped = cirls.ConstrainedGLM(y, model.exog, **rows).fit()
        fits = {"smooth": both.uncons(), "shaped": shaped, "smooth and shaped": both}
        yield {name: np.sum((fit.fittedvalues - truth) ** 2) for name, fit in fits.items()}


rng = np.random.default_rng(0)
errors = {name: pd.DataFrame(squared_errors(*curve, rng)) for name, curve in curves.items()}
print(f"Sum of squared errors at the {len(x)} points, averaged over {SAMPLES} samples")
print(pd.DataFrame({name: table.mean() for name, table in errors.items()}).round(3))
