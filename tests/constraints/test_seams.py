"""A basis and a shape are each added by one class and one registration."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cirls_py as cirls
from cirls_py._bases import BASES, Basis
from cirls_py._bases.piecewise import Piecewise, horner
from cirls_py._constraints.shape_kinds import SHAPES, ShapeKind
from cirls_py._terms.margins import Functionals

DATA = pd.DataFrame({"x": np.linspace(0, 4, 41), "k": np.arange(41) % 4})


class Powers(Basis):
    name = "powers"

    def __init__(self, x, degree=2):
        self.centre, self.degree = x.mean(), degree

    def columns(self, x):
        return (x - self.centre)[:, None] ** np.arange(1, self.degree + 1)


class ExactPowers(Powers):
    def pieces(self):
        return horner(np.eye(self.degree + 1)[:, 1:], Piecewise.line(-self.centre, 1.0))


@pytest.mark.parametrize("kind", [Powers, ExactPowers])
def test_a_new_basis(kind):
    data, new = DATA.assign(y=np.cos(DATA.x)), {"x": [0.33, 7.0]}
    options = {"constraints": cirls.shape("x", "cvx")}
    expected = cirls.glm("y ~ x + I(x**2) + I(x**3)", data, **options).fit()
    BASES.append(kind)
    try:
        result = cirls.glm("y ~ powers(x, 3)", data, **options).fit()
        predicted, table = result.predict(new), result.effect("x", new["x"], 0)
    finally:
        BASES.remove(kind)
    # Without pieces the shape holds at the observed values, which reach a step less far.
    assert_allclose(predicted, expected.predict(new), rtol=1e-9 if kind is ExactPowers else 0.05)
    assert_allclose(table.effect, predicted - result.fittedvalues[0])
    assert len(result.active_cons) == 1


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
