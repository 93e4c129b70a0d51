"""Terms of models with no intercept, with further coefficients, or from statsmodels."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

import cirls_py as cirls
from cirls_py._constraints import ModelTerms, build_polyhedron
from cirls_py._data.dataset import Dataset
from cirls_py._terms.table import effect_rows

from ..words import ENGINE

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RANDOM.uniform(1, 5, 80), "g": np.arange(80) % 3})
DATA["y"] = RANDOM.integers(1, 4, 80)
DATA.loc[3, ["x", "y"]] = 99.0, np.nan
FORMULA = "y ~ np.log(x) + C(g)"
ITEMS = [cirls.shape("g", "inc"), cirls.shape("x", "ccv")]


def assert_like_the_glm(terms):
    model = cirls.glm(FORMULA, DATA, constraints=ITEMS)
    expected = pd.DataFrame(model.Cmat, columns=model.exog_names)
    found = build_polyhedron(terms, constraints=ITEMS).C
    assert_allclose(found, expected.reindex(columns=terms.names, fill_value=0.0))
    contrast = effect_rows(terms, "x").contrast()
    x = contrast.index.to_numpy()
    assert x.max() == DATA.dropna().x.max()
    assert_allclose(contrast["np.log(x)"], np.log(x / x[0]), atol=1e-12)


@pytest.mark.parametrize("formula", [FORMULA, f"{FORMULA} - 1"])
def test_no_intercept_and_further_coefficients(formula):
    dataset = Dataset.from_formula(formula, DATA, [{"np": np}], intercept=False)
    terms = ModelTerms.from_dataset(dataset, ["1/2", "2/3"])
    assert_like_the_glm(terms)
    assert build_polyhedron(terms, constraints=cirls.bounds("2/3", lb=0)).C.tolist() == [
        [0, 0, 0, 0, 1]
    ]


@pytest.mark.parametrize(
    "model",
    [
        lambda: smf.ols(FORMULA, DATA),
        pytest.param(
            lambda: smf.ols(FORMULA, DATA.set_axis(DATA.g)),
            marks=pytest.mark.skipif(ENGINE != "patsy", reason="formulaic drops rows by label"),
        ),
        lambda: smf.phreg(FORMULA, DATA.dropna()),
        lambda: OrderedModel.from_formula(FORMULA, DATA),
    ],
)
def test_terms_of_a_statsmodels_model(model):
    with warnings.catch_warnings(action="ignore"):
        source = model().fit()
    assert_like_the_glm(cirls.constrain(source).model._terms())


def test_a_shape_uses_the_levels_that_the_fit_found():
    calls = []

    def banded(x):
        calls.append(len(x))
        return np.floor(x)

    cirls.glm("y ~ C(banded(x))", DATA)
    alone = len(calls)
    cirls.glm("y ~ C(banded(x))", DATA, constraints=cirls.shape("C(banded(x))", "pos"))
    assert len(calls) == 2 * alone
