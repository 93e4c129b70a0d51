"""Every row names the group under which a summary counts it."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint

import cirls_py as cirls

from ..words import expand

DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3)), columns=["y", "a", "b"])
DATA["k"] = np.arange(20) % 4


@pytest.mark.parametrize(
    ("arguments", "groups"),
    [
        ({"constraints": cirls.shape("k", "inc", "ccv")}, ["k increasing", *["k concave"] * 2]),
        ({"constraints": cirls.bounds("k", lb=0)}, ["bounds on k"] * 3),
        ({"constraints": cirls.zerosum("a", "b")}, ["sum(a, b) == 0"]),
        ({"constraints": cirls.simplex("a", "b")}, ["simplex(a, b)"] * 3),
        (
            {"constraints": "a >= 0, b <= a <= Intercept"},
            ["a >= 0", *["b <= a, a <= Intercept"] * 2],
        ),
        ({"constraints": Bounds(0, 1)}, ["Bounds"] * 6),
        ({"constraints": LinearConstraint(np.ones(6), 0, 1)}, ["LinearConstraint"]),
        ({"Cmat": np.eye(6)[:2], "constraints": "a >= 0"}, ["Cmat", "Cmat", "a >= 0"]),
        ({"Cmat": {"k": [1, 1, 1]}, "lb": {"a": 0}}, ["Cmat['k']", "the term 'a'"]),
    ],
)
def test_groups(arguments, groups):
    assert list(expand(cirls.glm("y ~ C(k) + a + b", DATA), **arguments).groups) == groups
