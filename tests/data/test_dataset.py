"""The reader that every model uses, apart from any model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cirls_py._data.dataset import Dataset

N = 24
RNG = np.random.default_rng(0)
GRADES = pd.CategoricalDtype(["low", "medium", "high", "unused"], ordered=True)
DATA = pd.DataFrame(
    {
        "y": RNG.normal(size=N),
        "x": RNG.normal(size=N),
        "g": np.tile(["a", "b", "c"], 8),
        "year": np.repeat([2021, 2020], 12),
        "status": np.arange(N) % 2 == 0,
        "grade": pd.Categorical.from_codes(np.arange(N) // 8, dtype=GRADES),
    },
    index=np.arange(N) + 100,
)


def read(formula, data=DATA, **arguments):
    return Dataset.from_formula(formula, data, [], **arguments)


def test_rows_missing_in_any_argument_are_dropped_together():
    data = DATA.assign(x=DATA.x.mask(DATA.index < 102), g=DATA.g.mask(DATA.index == 102))
    entry = np.r_[np.nan, 1, 1, np.nan, np.ones(N - 4)]
    sets = ["only"] * 4 + [None] + ["p"] * 9 + ["q"] * 10
    found = read(
        "y ~ x",
        data,
        numbers={"status": "status", "entry": entry, "offset": None},
        labels={"strata": "g", "groups": sets},
    )
    assert found.rows.index.equals(DATA.index[5:])
    assert_array_equal(found.response, DATA.y[5:])
    assert_array_equal(found.design.toarray()[:, 1], DATA.x[5:])
    assert list(found.numbers) == ["status", "entry"]
    assert_array_equal(found.numbers["status"], DATA.status[5:])
    strata = found.labels["strata"]
    assert list(strata.levels[strata.codes]) == list(DATA.g[5:])
    assert list(found.labels["groups"].levels) == ["p", "q"]
    assert_array_equal(found.align(np.arange(N), "clusters"), np.arange(5, N))
    assert found.missing.by_variable == {"x": 2, "entry": 2, "g": 1, "groups": 1}
    assert found.missing.note().startswith("5 of 24 rows (21%) were dropped")
    with pytest.raises(ValueError, match="strata has missing .* row 102"):
        read("y ~ 1", data, labels={"strata": "g"}, missing="raise")


def test_arrays_are_read_alike():
    exog = DATA[["x"]].mask(DATA[["x"]] == DATA.x.iloc[0])
    groups = DATA.g.mask(DATA.index == 101)[::-1]
    found = Dataset.from_arrays(DATA.y, exog, labels={"groups": groups}, missing="drop")
    labels = found.labels["groups"]
    assert list(labels.levels[labels.codes]) == list(DATA.g[2:])
    assert found.missing.by_variable == {"x": 1, "groups": 1}


@pytest.mark.parametrize("given", ["year:g", DATA[["year", "g"]], DATA[["year", "g"]].to_numpy()])
def test_combinations(given):
    cells = read("y ~ x", labels={"absorb": given}, subset=DATA.g != "b").labels["absorb"]
    assert list(cells.levels) == [(2020, "a"), (2020, "c"), (2021, "a"), (2021, "c")]
    rest = DATA[DATA.g != "b"]
    assert list(cells.levels[cells.codes]) == list(zip(rest.year, rest.g))
    new = cells.of(pd.DataFrame({"year": [2021, 2021, 2020], "g": ["c", "b", None]}), "absorb")
    assert_array_equal(cells.locate(new), [3, -1, -1])


@pytest.mark.parametrize("formula", ["y ~ g + x", "y ~ 0 + g + x", "y ~ g + x - 1"])
def test_intercept_is_coded_and_left_out(formula):
    found = read(formula, intercept=False)
    expected = np.column_stack([DATA.g == "b", DATA.g == "c", DATA.x])
    assert found.names == ["g[T.b]", "g[T.c]", "x"]
    assert_allclose(found.design.toarray(), expected)
    assert_allclose(found.prediction_rows(DATA[:4]).design.toarray(), expected[:4])


def test_no_column_but_the_intercept():
    found = read("y ~ 1", intercept=False)
    assert found.design.shape == (N, 0)
    assert found.prediction_rows(DATA[:4]).design.shape == (4, 0)


@pytest.mark.parametrize(
    ("response", "levels", "ordered"),
    [
        ("grade", list(GRADES.categories), True),
        ("year", [2020, 2021], True),
        ("C(year)", [2020, 2021], True),
        ("g", ["a", "b", "c"], False),
        ("C(g, levels=['c', 'a', 'b'])", ["c", "a", "b"], True),
    ],
)
def test_categorical_response(response, levels, ordered):
    found = read(f"{response} ~ x", categorical_response=True)
    assert found.response_levels == pd.CategoricalDtype(levels, ordered)
    column = response.removeprefix("C(").rstrip(")").partition(",")[0]
    assert [levels[int(code)] for code in found.response] == list(DATA[column])


def test_saving_with_and_without_data():
    found = read("y ~ g + x", labels={"strata": "year"}, numbers={"offset": "x"})
    whole = pickle.loads(pickle.dumps(found))
    assert_array_equal(whole.prediction_rows().offset, DATA.x)
    assert_array_equal(whole.labels["strata"].codes, DATA.year == 2021)
    small = pickle.loads(pickle.dumps(found.without_data()))
    assert list(small.labels["strata"].levels) == [2020, 2021]
    assert_allclose(small.prediction_rows(DATA).design.toarray(), found.design.toarray())
    with pytest.raises(ValueError, match="remove_data"):
        small.prediction_rows()


def test_unseen_levels_are_marked_and_can_be_set_to_known_ones():
    found = read("y ~ g * x")
    new = pd.DataFrame({"g": ["a", "new", None], "x": [1.0, 2.0, 3.0]})
    [unseen] = found.prediction_rows(new, pooled={"g"}).unseen
    assert (unseen.code, unseen.count, unseen.rows.tolist()) == ("g", 3, [False, True, False])
    known = found.prediction_rows({"g": ["c", "a"], "x": [2.0, 2.0]}).design
    assert_allclose(unseen.at(np.array([1, 1]), np.array([2, 0])).toarray(), known.toarray())
