"""A basis and a shape are each added by one class and one registration."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import cirls_py as cirls
from cirls_py._constraints.shape_kinds import SHAPES, ShapeKind
from cirls_py._terms.margins import Functionals

DATA = pd.DataFrame({"x": np.linspace(0, 4, 41), "k": np.arange(41) % 4})


class EndsHigher(ShapeKind):
    def conditions(self, effect, on):
        values = effect.margin.corners().C
        return effect.everywhere(Functionals(values[-1:] - values[:1], [""]))


def test_a_new_shape(monkeypatch):
    monkeypatch.setitem(SHAPES, "net", EndsHigher(1, 1, "higher at the end"))
    data = DATA.assign(y=DATA.k.map({0: 2.0, 1: 7.0, 2: 5.0, 3: 0.0}))[:40]
    result = cirls.glm("y ~ C(k)", data, constraints=cirls.shape("k", "net")).fit()
    assert_allclose(result.fittedvalues[:4], [1, 7, 5, 1])
    assert result.constraint_table().label.tolist() == ["k higher at the end"]
