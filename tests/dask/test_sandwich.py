"""Robust covariances on Dask collections equal those in memory."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from cirls_py import ConstrainedGLM, distributed

COLUMNS = ["one", "a", "b"]
STATED = {"family": sm.families.Poisson(), "constraints": ["a >= 0", "b >= 0"], "missing": "drop"}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(600, 2)), columns=["a", "b"]).assign(one=1.0)
    data["y"] = rng.poisson(2, 600)
    data["clinic"] = [f"c{code}" for code in rng.integers(0, 40, 600)]  # across partitions
    data.loc[7, "a"] = np.nan
    return data


def fit(frame, cov_type, groups=None):
    keywords = None if groups is None else {"groups": groups}
    return distributed.fit(frame.y, frame[COLUMNS], cov_type=cov_type, cov_kwds=keywords, **STATED)


@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
def test_equals_the_fit_in_memory(data, cov_type):
    frame, by_cluster = dd.from_pandas(data, npartitions=3), cov_type == "cluster"
    ours = fit(frame, cov_type, frame.clinic if by_cluster else None)
    keywords = {"groups": data.clinic} if by_cluster else None
    theirs = ConstrainedGLM(data.y, data[COLUMNS], **STATED).fit(
        cov_type=cov_type, cov_kwds=keywords
    )
    assert_allclose(ours.conf_int(), theirs.conf_int(), 1e-6, 1e-10)
    assert_allclose(ours.pvalues, theirs.pvalues, 1e-5)
    method = "one contrast at a time" if by_cluster else "used jointly"
    assert method in " ".join(ours.summary().extra_txt.split())


def test_few_clusters_warn_and_the_jackknife_is_refused(data):
    frame = dd.from_pandas(data.assign(clinic=np.arange(600) % 9), npartitions=2)
    with pytest.warns(UserWarning, match="only 9 clusters"):
        fit(frame, "cluster", frame.clinic)
    with pytest.raises(NotImplementedError, match="refits the model for each cluster"):
        fit(frame, "cluster-jk", frame.clinic)
