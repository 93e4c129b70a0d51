"""The reader of numbers, on every container that users have."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from cirls_py._validation.numbers import as_array, as_finite, as_floats, as_scalar


@pytest.mark.parametrize(
    "values",
    [
        [1, None, 2],
        [True, pd.NA, Fraction(2)],
        [Decimal(1), np.nan, Decimal(2)],
        pd.array([1, None, 2], dtype="Int64"),
        pd.Series([1, None, 2], dtype="category"),
        np.ma.array([1, 7, 2], mask=[0, 1, 0]),
    ],
)
def test_missing_values_become_nan_and_are_located(values):
    assert_array_equal(as_floats(values, "x"), [1, np.nan, 2])
    with pytest.raises(ValueError, match="x contains NaN or infinity in row 1;"):
        as_finite(values, "x")


@pytest.mark.parametrize(
    "values", [[1j], ["a"], [{}], pd.date_range("2020", periods=2), np.ones(2, "m8[ns]")]
)
def test_what_is_no_real_number_is_refused(values):
    with pytest.raises(KeyError, match="x must be numeric"):
        as_array(values, "x", KeyError)


def test_text_counts_in_an_argument_but_not_in_data():
    assert_array_equal(as_array(["1e-3", "inf"], "ub"), [1e-3, np.inf])
    with pytest.raises(ValueError, match="holds '1'"):
        as_floats(["1"], "x")


def test_data_are_shared_and_arguments_copied():
    values = np.eye(2)
    assert as_floats(values, "x") is values
    assert not np.shares_memory(as_array(values, "x"), values)
    assert_array_equal(as_finite(sparse.csr_array(values), "x"), values)


def test_scalars():
    assert {as_scalar(x) for x in (2, np.float32(2), np.array(2.0), Decimal(2))} == {2.0}
    assert np.isnan([as_scalar(x) for x in (None, "2", [2], np.array([2]), 2j)]).all()
