"""Robust covariances against statsmodels', on data long enough to be read in several chunks."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cirls_py as cirls
from cirls_py._design import matrix, products

from ..fit.test_statsmodels import converged
from ..models import simulate

COUNT = 400
FAMILY, Y, X = simulate("poisson", np.random.default_rng(0), n=COUNT)
ROW = np.arange(COUNT)
MIXED = np.random.default_rng(1).integers(0, 250, COUNT)
GAPS = np.resize([0, 1, 2, 5, 6], COUNT)
CASES = [
    ("HC0", {"scaling_factor": 2.0}),
    ("cluster", {"groups": MIXED}),
    ("cluster", {"groups": ROW}),
    ("cluster", {"groups": np.c_[MIXED, ROW % 7]}),
    ("HAC", {"maxlags": None}),
    ("HAC", {"maxlags": 0, "use_correction": True}),
    ("HAC", {"maxlags": 45, "kernel": "bartlett"}),
    ("hac-panel", {"maxlags": 3, "groups": ROW // 9, "use_correction": "cluster"}),
    ("hac-panel", {"maxlags": 2, "time": GAPS}),
    ("hac-groupsum", {"maxlags": 2, "time": GAPS}),
    ("hac-groupsum", {"maxlags": None, "time": GAPS + 100, "use_correction": "hac"}),
    ("hac-groupsum", {"maxlags": 3, "time": MIXED, "df_correction": False}),
    ("hac-groupsum", {"maxlags": 1, "time": 1990 + 5 * (ROW % 8)}),
]


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    monkeypatch.setattr(matrix, "_CHUNK_NUMBERS", 1)
    monkeypatch.setattr(matrix, "_FEWEST_CHUNK_ROWS", 32)


@pytest.mark.parametrize("cov_type, cov_kwds", CASES)
def test_equals_statsmodels_however_ill_conditioned_the_design(cov_type, cov_kwds):
    options = {"cov_type": cov_type, "cov_kwds": cov_kwds, "use_t": True}
    theirs = converged(sm.GLM(Y, X, FAMILY), **options)
    ours = cirls.ConstrainedGLM(Y, X, FAMILY).fit(**options)
    assert_allclose(ours.cov_params(), theirs.cov_params(), 1e-6)
    assert_allclose(ours.pvalues, theirs.pvalues, 1e-5)
    assert getattr(ours, "n_groups", None) == getattr(theirs, "n_groups", None)
    shifted = cirls.ConstrainedGLM(Y, X + np.array([0, 1e7, 0, 0]), FAMILY).fit(**options)
    assert_allclose(shifted.bse[1:], theirs.bse[1:], 1e-6)


def groupsum(time):
    options = {"cov_type": "hac-groupsum", "cov_kwds": {"maxlags": 2, "time": time}}
    return cirls.ConstrainedGLM(Y, X, FAMILY).fit(**options).bse


def test_gaps_are_kept_in_whole_numbers_of_any_type():
    kept, closed = groupsum(GAPS), groupsum(ROW % 5)
    assert not np.allclose(kept, closed, 1e-2)
    for time in (GAPS - 3, GAPS * 1.0, pd.Series(GAPS, dtype="Int64")):
        assert_allclose(groupsum(time), kept)
    assert_allclose(groupsum(pd.to_datetime(GAPS, unit="D")), closed)
    with pytest.warns(UserWarning, match="number the periods from 0"):
        assert_allclose(groupsum(GAPS + 2000), closed)


@pytest.mark.parametrize("cov_type, cov_kwds", [CASES[j] for j in (0, 1, 4, 7, 9)])
def test_a_design_by_blocks_is_never_expanded(cov_type, cov_kwds, monkeypatch):
    data = pd.DataFrame({"y": Y, "x": X[:, 1], "g": MIXED % 20})
    options = {"cov_type": cov_type, "cov_kwds": cov_kwds}
    theirs = converged(smf.glm("y ~ C(g) + x", data, family=FAMILY), **options)
    monkeypatch.setattr(products, "_FEWEST_BLOCK_NUMBERS", 0)
    model = cirls.glm("y ~ C(g) + x", data, family=FAMILY)
    monkeypatch.setattr(type(model._design), "toarray", lambda self: pytest.fail("expanded"))
    assert not isinstance(model._design, matrix.DenseMatrix)
    assert_allclose(model.fit(**options).bse, theirs.bse, 1e-6)


@pytest.mark.parametrize("groups", ["a", ["a", "b"]])
def test_clusters_can_be_named(groups):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 40, (300, 4)), columns=["y", "x", "a", "b"])
    data["x"] = data.x.where(data.index > 2)
    named = cirls.glm("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": groups})
    complete = data.dropna()
    expected = sm.GLM.from_formula("y ~ x", complete).fit(
        cov_type="cluster", cov_kwds={"groups": complete[groups].to_numpy()}
    )
    assert_allclose(named.bse, expected.bse)
