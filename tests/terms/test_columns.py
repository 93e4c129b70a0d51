"""Categorical columns of a design with no formula are factors like a formula's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cirls_py as cirls
from cirls_py._constraints import ModelTerms, build_penalties, build_polyhedron

DOSES = pd.CategoricalDtype(["low", "medium", "high", "top"], ordered=True)
SIZES = pd.CategoricalDtype([1, 2, 8])
DATA = pd.DataFrame({"x": np.arange(12.0) ** 2, "y": np.arange(12.0)})
DATA["dose"] = pd.Categorical.from_codes(np.arange(12) % 4, dtype=DOSES)
DATA["size"] = pd.Categorical.from_codes(np.arange(12) % 3, dtype=SIZES)


def test_a_level_with_no_weight_is_a_defect():
    terms = ModelTerms(
        list("abc"), categories={"size": (SIZES, [1, 2])}, weights={"size": [0, 3, 4]}
    )
    assert [text[:31] for text in terms.defects()] == ["size has no rows at the level 1"]


@pytest.mark.parametrize(("constant", "columns"), [("1", [1, 2, 3]), ("0", [0, 1, 2, 3])])
def test_rows_are_those_of_the_formula(constant, columns):
    items = [cirls.shape("dose", "inc"), cirls.shape("size", "cvx"), cirls.shape("x", "pos")]
    model = cirls.glm(f"y ~ {constant} + dose + size + x", DATA, constraints=items)
    categories = {"dose": (DOSES, columns), "size": (SIZES, [4, 5])}
    terms = ModelTerms(model.exog_names, categories=categories)
    assert_allclose(build_polyhedron(terms, constraints=items).C, model.Cmat)
    assert terms.columns("size") == [4, 5]
    ours, theirs = (build_penalties(t, cirls.ridge("dose")) for t in (terms, model._terms()))
    assert_allclose(ours.penalties[0].root, theirs.penalties[0].root)
