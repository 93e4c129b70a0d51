"""R's answers for the models that are not GLMs, and the checks that they share."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from ..helpers import assert_optimal

R = json.loads((Path(__file__).parents[1] / "reference" / "designs.json").read_text())
GRADES = ["none", "low", "medium", "high"]
DATA = pd.DataFrame(R["data"])
DATA["grade"] = pd.Categorical(DATA["grade"], GRADES, ordered=True)
DATA["g"] = pd.Categorical(DATA["g"], ordered=True)
NEW = pd.DataFrame(R["new"])


def assert_matches_r(results, expected):
    assert_allclose(results.params, expected["params"], atol=1e-7)
    assert_allclose(results.llf, expected["llf"], rtol=1e-9)
    assert_allclose(results.cov_params(), expected["cov"], atol=1e-7)


def assert_maximises(results, score):
    """Check the optimality conditions with another library's score, where some rows bind."""
    params = np.asarray(results.params)
    model = results.model
    assert results.converged and len(results.active_cons)
    assert_optimal(params, -score(params), model.Cmat, model.lb, model.ub, tol=1e-6)
