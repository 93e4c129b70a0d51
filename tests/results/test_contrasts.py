"""``contrast``, joint effects and sums over some of the lags, against predictions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cirls_py as cirls

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({name: RANDOM.uniform(0, 4, 200) for name in "xzw"})
DATA["a"] = RANDOM.integers(0, 3, 200)
DATA["b"] = RANDOM.choice(["u", "v"], 200)
DATA["y"] = DATA.a * DATA.x + DATA.z + RANDOM.normal(size=200)
LAGGED = cirls.glm("y ~ crossbasis(x, (1, 5))", DATA).fit()


def test_contrast_gives_the_effect_and_constraints():
    model = cirls.glm("y ~ C(a, Sum) + bs(x, df=4)", DATA)
    result = model.fit()
    L = result.contrast("x", [1, 3], ref=2)
    pd.testing.assert_frame_equal(L, model.contrast("x", [1, 3], ref=2))
    table = result.effect("x", [1, 3], ref=2)
    assert L.index.equals(table.index) and L.columns.equals(result.params.index)
    assert_allclose(result.t_test(L).conf_int(), table[["lower", "upper"]])
    capped = cirls.glm(model.formula, DATA, Cmat=L.loc[[3]], lb=-np.inf, ub=0.1).fit()
    assert_allclose(np.diff(capped.predict({"a": [0, 0], "x": [2, 3]})), 0.1)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("C(a) * b", "ab"),
        ("C(a, Sum) * C(b, Treatment('v'))", "ba"),
        ("0 + C(a):b", "ab"),
        ("C(a) * bs(x, df=4)", "xa"),
        ("ns(x, 2) * ns(z, 2)", "xz"),
        ("C(a) * b * x", "ab"),
        ("C(a) * b + b:x", "ab"),
    ],
)
def test_a_joint_effect_is_a_difference_of_predictions(terms, names):
    result = cirls.glm(f"y ~ {terms} + w", DATA).fit()
    ref = {name: {"a": 1, "b": "v", "x": 2.0, "z": 1.0}[name] for name in names}
    table = result.contrast(list(names), ref=ref) @ result.params
    assert table.index.names[:2] == list(names)
    cells = table.index.to_frame(index=False).assign(w=0.0)
    assert_allclose(table, result.predict(cells) - result.predict(cells.assign(**ref)), atol=1e-9)


def test_a_joint_table_has_statsmodels_intervals_and_the_cells_weights():
    result = cirls.glm("y ~ C(a) * b", DATA).fit(use_t=True)
    table = result.effect(["a", "b"])
    assert table.loc[(0, "u")].tolist()[:4] == [0, 0, 0, 0]
    assert table.weight.tolist() == DATA.groupby(["a", "b"]).size().tolist()
    test = smf.ols("y ~ C(a) * b", DATA).fit().t_test([0, 0, 1, 1, 0, 1])
    assert_allclose(table.loc[(2, "v"), ["lower", "upper"]], test.conf_int()[0])
    assert result.plot_term(["a", "b"]).axes[0].get_xlabel() == "a"


def test_two_columns_stay_a_block_unless_values_are_given_for_each():
    result = cirls.glm("y ~ x * z", DATA).fit()
    assert_allclose(result.effect(["x", "z"]).effect, result.params[["x", "z"]])
    joint = result.contrast(["x", "z"], at={"x": 2, "z": 3}, ref=(0, 0))
    assert_allclose(joint, [[0, 2, 3, 6]])


def test_a_slice_sums_the_lags_between_its_ends():
    slopes = LAGGED.params.to_numpy()[1:]
    for window, lags in [(slice(2, 4), [1, 2, 3]), (slice(None, 2), [0, 1]), (slice(5, None), [4])]:
        assert_allclose(LAGGED.effect("x", 3, 1, lag=window).effect, 2 * slopes[lags].sum())
    assert_allclose(LAGGED.effect("x", 1, 0, cumulative=True).effect, slopes.cumsum())
    assert_allclose(LAGGED.effect("x", 1, 0, lag=[2, 4]).effect, slopes[[1, 3]])
    with pytest.warns(UserWarning, match=r"lag=slice\(2, 4\)"):
        assert_allclose(LAGGED.effect("x", 1, 0, lag=(2, 4)).effect, slopes[[1, 3]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lag": slice(0, 3)}, "starts at lag 1"),
        ({"lag": slice(4, 2)}, "first <= last"),
        ({"lag": slice(1, 5, 2)}, "expected slice"),
        ({"lag": slice(1, 3), "cumulative": True}, "already summed"),
    ],
)
def test_bad_slices(options, message):
    with pytest.raises(ValueError, match=message):
        LAGGED.effect("x", **options)
