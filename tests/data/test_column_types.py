"""Columns whose type could change their values, and formulas that are too large to build."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import cirls_py as cirls

N = 30
Y = np.random.default_rng(0).normal(size=N)


def test_an_ordered_category_from_parquet_keeps_its_order():
    pytest.importorskip("pyarrow")
    grades = pd.Categorical.from_codes(np.arange(N) % 3, ["low", "mid", "high"], ordered=True)
    data = pd.DataFrame({"y": Y, "g": grades})
    data.loc[4, "g"] = np.nan
    read = pd.read_parquet(io.BytesIO(data.to_parquet(row_group_size=7)), dtype_backend="pyarrow")
    assert isinstance(read.g.dtype, pd.ArrowDtype)
    for formula in ("y ~ C(g, Poly)", "y ~ g"):
        res = cirls.glm(formula, read, constraints=cirls.shape("g", "inc")).fit()
        expected = cirls.glm(formula, data, constraints=cirls.shape("g", "inc")).fit()
        pd.testing.assert_series_equal(res.params, expected.params)
        assert_allclose(res.predict(read), expected.predict(data))


@pytest.mark.parametrize("dtype", ["uint64", "UInt64", "uint64[pyarrow]"])
def test_unsigned_integers_do_not_wrap(dtype):
    pytest.importorskip("pyarrow")
    keys = [1, 2**63 + 1, 2**63 + 2] * (N // 3)
    data = pd.DataFrame({"y": Y, "u": pd.array(np.array(keys, dtype=np.uint64), dtype=dtype)})
    assert_array_equal(cirls.glm("y ~ 0 + u", data).exog[:, 0], np.array(keys, dtype=float))
    res = cirls.glm("y ~ 0 + C(u)", data).fit()
    assert res.model.exog_names == [f"C(u)[{key}]" for key in keys[:3]]
    assert_allclose(res.predict(data[:3]), Y.reshape(-1, 3).mean(axis=0))


def cube_in_millions(values):
    return values**3 / 1e6


@pytest.mark.parametrize(
    "term",
    ["I(a**3)", "np.log(a * a * b)", "np.power(a, 3)", "cube_in_millions(a)", "ns(a**3, df=2)"],
)
def test_integer_arithmetic_does_not_overflow(term):
    steps = np.arange(N)
    large = pd.DataFrame({"y": Y, "a": 10**7 + 10**5 * steps, "b": 10**7 - steps})
    assert_allclose(*(cirls.glm(f"y ~ {term}", t).exog for t in (large, large.astype(float))))
    res = cirls.glm(f"y ~ {term}", large.assign(a=steps + 1, b=2)).fit()
    assert_allclose(res.predict(large), res.predict(large.astype(float)))


def test_integers_do_not_overflow_under_a_condition():
    data = pd.DataFrame({"y": Y, "a": 10**7 + np.arange(N), "g": ["no", "yes"] * (N // 2)})
    model = cirls.glm("y ~ 0 + I((a * (g == 'yes'))**3)", data)
    assert_allclose(model.exog[:, 0], data.a**3.0 * (data.g == "yes"))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("code.astype(str).str.len()", [1, 2, 3]),
        ("code.astype(str).isin(['7', '250']) * 1", [1, 0, 1]),
        ("code.astype(str).map(dict(zip(['7', '10', '250'], [0.5, 2, 4])))", [0.5, 2, 4]),
    ],
)
def test_integers_that_are_read_as_text_stay_integers(term, expected):
    data = pd.DataFrame({"y": Y, "code": [7, 10, 250] * (N // 3)})
    assert_array_equal(cirls.glm(f"y ~ 0 + I({term})", data).exog[:3, 0], expected)


def test_a_callers_integers_do_not_overflow():
    narrow = np.arange(100, 100 + N, dtype=np.int16)
    assert_allclose(cirls.glm("y ~ 0 + I(narrow**3)", {"y": Y}).exog[:, 0], narrow**3.0)


def test_integers_that_are_safe_stay_integers():
    data = pd.DataFrame({"y": Y, "key": 2**60 + np.arange(N), "k": np.arange(N) % 3})
    rates = np.array([0.5, 2.0, 7.0])
    model = cirls.glm("y ~ 0 + C(key % 2) + I(rates[k * 1])", data)
    assert model.exog_names[:2] == ["C(key % 2)[0]", "C(key % 2)[1]"]
    assert_array_equal(model.exog[:, 1:], np.c_[np.arange(N) % 2, rates[data.k]])


ROWS = np.arange(30_000)
LARGE = pd.DataFrame({"y": 1.0, "x": np.sqrt(ROWS), "a": ROWS % 5000, "b": ROWS % 4999})
LARGE["g"] = LARGE.index.astype(str)
LARGE["few"] = pd.Categorical(ROWS % 2, ROWS)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("g", r"g, with one for each .* 30,000 coefficients, over the limit of 15,000.*absorb='g'"),
        ("C(x)", r"C\(x\), with .* enter it as a number, as a spline such as ns\(x, df=4\)"),
        ("few", "30,000 coefficients"),
        ("C(a):C(b)", r"largest term is C\(a\):C\(b\), .*absorb='a:b'"),
        ("C(a) + C(b) + C(a):x + C(b):x", "largest term is"),
        ("cr(x, df=10**7)", r"cr\(\) with df=10000000 .* lower df"),
    ],
)
def test_too_many_columns_are_refused_before_memory_is_spent(term, message):
    refusal = ValueError if "cr(" not in term else Exception  # the engines wrap it in their own
    tracemalloc.start()
    try:
        with pytest.raises(refusal, match=message):
            cirls.glm(f"y ~ {term}", LARGE)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_a_response_of_text_is_not_given_a_predictors_remedy():
    with pytest.raises(ValueError, match="The response is text or categorical"):
        cirls.glm("g ~ x", LARGE)


def test_too_many_categories_on_partitions():
    dd = pytest.importorskip("dask.dataframe")
    table = dd.from_pandas(LARGE[["y", "few"]], npartitions=2)
    with pytest.raises(ValueError, match="'few' of exog.*30,000 coefficients.*absorb="):
        cirls.distributed.fit(table.y, table[["few"]])


def test_too_wide_a_design_is_refused():
    with pytest.raises(ValueError, match="30,000 coefficients, over the limit"):
        cirls.ConstrainedGLM(LARGE.y, sparse.identity(30_000))


def test_a_family_given_as_the_subset():
    with pytest.raises(TypeError, match="write family="):
        cirls.glm("y ~ x", LARGE, cirls.NegativeBinomial())


@pytest.mark.parametrize(("gaps", "noted"), [(3, False), (4, True)])
def test_the_summary_notes_many_dropped_rows(gaps, noted):
    data = pd.DataFrame({"y": Y, "x": np.where(np.arange(N) < gaps, np.nan, Y**2), "z": Y**3})
    note = "4 of 30 rows (13%) were dropped for missing values: 4 for x."
    from_arrays = cirls.ConstrainedGLM(data.y, data[["x", "z"]], missing="drop")
    for model in (cirls.glm("y ~ x + z", data), from_arrays):
        res = model.fit()
        res.remove_data()
        for summary in (res.summary(), res.summary2()):
            text = " ".join(str(summary).split())
            assert note in text if noted else "dropped" not in text
