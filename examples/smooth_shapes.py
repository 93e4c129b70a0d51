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
    data = pd.DataFrame({"x": x, "y": rng.normal(truth, NOISE)})
    formula = "y ~ 0 + cr(x, knots=inner)"
    both = cirls.glm(formula, data, constraints=shapes, penalty=cirls.roughness("x", LAM)).fit()
    shaped = cirls.ConstrainedGLM(data.y, both.model.exog, Cmat=both.Cmat, lb=both.lb, ub=both.ub)
    fits = {"smooth": both.uncons(), "shaped": shaped.fit(), "smooth and shaped": both}
    return {name: np.sum((fit.fittedvalues - truth) ** 2) for name, fit in fits.items()}


rng = np.random.default_rng(0)
errors = {
    name: pd.DataFrame(squared_errors(truth, shapes, rng) for _ in range(SAMPLES))
    for name, (truth, shapes) in curves.items()
}
print(f"Sum of squared errors at the {len(x)} points, averaged over {SAMPLES} samples")
print(pd.DataFrame({name: table.mean() for name, table in errors.items()}).round(3))
