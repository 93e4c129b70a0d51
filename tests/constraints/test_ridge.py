"""A ridge with a given weight, against its closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cirls_py as cirls
from cirls_py import ridge
from cirls_py._constraints import build_penalties

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(60, 3)), columns=["y", "a", "b"])
DATA["g"] = RNG.choice(list("pqrst"), 60, p=[0.4, 0.3, 0.1, 0.1, 0.1])
DATA["k"] = np.arange(60) % 6


@pytest.mark.parametrize(
    "term", ["g", "0 + g", "C(g, Sum)", "C(g, Helmert)", "C(g, Poly)", "C(g, Treatment('r'))"]
)
def test_a_factor_gets_random_intercepts_in_any_coding(term):
    cells = DATA.groupby("g").y
    credibility = cells.size() / (cells.size() + 7)
    centre = np.average(cells.mean(), weights=credibility)
    expected = centre + credibility * (cells.mean() - centre)
    result = cirls.glm(f"y ~ {term}", DATA, penalty=ridge("g", 7)).fit()
    assert_allclose(result.fittedvalues, DATA.g.map(expected), atol=1e-9)


def test_a_block_is_shrunk_toward_zero():
    X = np.column_stack([np.ones(60), DATA.a, DATA.b])
    expected = np.linalg.solve(X.T @ X + np.diag([0, 5, 5]), X.T @ DATA.y)
    for formula, penalty in [
        ("y ~ a + b", ridge(["a", "b"], 5)),
        ("y ~ a + b", [ridge("a", 5), ridge("b", 5)]),
        ("y ~ X[:, 1:]", ridge("X[:, 1:]", 5)),
    ]:
        assert_allclose(cirls.glm(formula, DATA, penalty=penalty).fit().params, expected)


def test_blocks_say_how_their_weight_is_chosen_and_what_they_pool():
    terms = cirls.glm("y ~ C(g, Sum) + C(k) + a", DATA)._terms()
    stated = build_penalties(terms, [ridge("g"), ridge("a", None), cirls.roughness("k", "REML")])
    weights = {penalty.label: penalty.lam for penalty in stated.penalties}
    assert weights == {"ridge(g)": "reml", "ridge(a)": None, "roughness(k)": "reml"}
    assert stated.pooled == {"C(g, Sum)"}


@pytest.mark.parametrize("term", ["g", "0 + C(g)", "C(g, Sum)", "C(g, Treatment('r'))"])
def test_an_unseen_level_gets_the_mean_of_the_level_effects(term):
    result = cirls.glm(f"y ~ {term} + a", DATA, penalty=ridge("g", 2)).fit()
    predicted = result.predict({"g": [*"pqrst", "new"], "a": [0.5] * 6})
    assert_allclose(predicted[5], predicted[:5].mean())
    assert np.ptp(predicted) > 0.1


def test_errors():
    with pytest.raises(cirls.ConstraintError, match="'reml' to choose"):
        ridge("g", "auto")
    with pytest.raises(cirls.ConstraintError, match="ridge is a penalty"):
        cirls.glm("y ~ g", DATA, constraints=ridge("g"))
