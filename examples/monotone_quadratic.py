"""A parabola that may not turn down, after Meyer (2013), section 4.1."""

import numpy as np
import pandas as pd

import cirls_py as cirls

x = np.linspace(0, 1, 50)
truth = 1 - (1 - x) ** 2
data = pd.DataFrame({"x": x, "y": truth + np.random.default_rng(8).normal(size=len(x))})

res = cirls.glm("y ~ x + I(x**2)", data, constraints=cirls.shape("x", "inc")).fit()
free = res.uncons()

# The slope is linear in x, so its sign at the two ends settles it everywhere.
print(res.constraint_table())
print(pd.DataFrame({"increasing": res.params, "unconstrained": free.params}).round(3))
for name, fit in [("increasing", res), ("unconstrained", free)]:
    print(f"Squared error, {name}: {np.sum((fit.fittedvalues - truth) ** 2):.2f}")
