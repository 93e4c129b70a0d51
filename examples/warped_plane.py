"""A plane with an interaction that rises in both variables, after Meyer (2013), section 4.1."""

import numpy as np
import pandas as pd

import cirls_py as cirls

grid = np.linspace(0, 1, 10)
data = pd.DataFrame({"x1": np.repeat(grid, 10), "x2": np.tile(grid, 10)})
truth = data.x1 * data.x2
data["y"] = truth + np.random.default_rng(2).normal(size=len(data))

rising = [cirls.shape("x1", "inc"), cirls.shape("x2", "inc")]
res = cirls.glm("y ~ x1 * x2", data, constraints=rising).fit()

# Four rows restrict three coefficients, and every one of them is needed.
print(res.constraint_table())
corners = pd.DataFrame({"x1": [0, 0, 1, 1], "x2": [0, 1, 0, 1]})
band = res.get_prediction(corners).summary_frame()
print(corners.join(band).assign(unconstrained=res.uncons().predict(corners)).round(2))
