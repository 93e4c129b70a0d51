"""One absorbed factor on Dask gives the fit in memory."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cirls_py as cirls

from .panels import F, panel

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

DATA = panel().sort_values("a", ignore_index=True)
DATA["unit"] = DATA.a.map("u{:02}".format)
DATA["dose"] = DATA.dose.astype("category")
# The first partition has no events at all.
DATA["spread"] = DATA.spread.where(DATA.a > 1, 0)
ENDS = [0, *np.searchsorted(DATA.a, [2, 7]).tolist(), len(DATA) - 1]
TABLE = dd.from_pandas(DATA, npartitions=1).repartition(divisions=ENDS)
COLUMNS = ["x", "z", "dose"]


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.parametrize(
    ("family", "penalty", "cov_type"),
    [
        (F.Poisson(), None, "cluster"),
        (cirls.NegativeBinomial(), cirls.ridge("dose", lam=2.0), "nonrobust"),
    ],
)
def test_it_equals_the_fit_in_memory(family, penalty, cov_type):
    def robust(table):
        groups = {"groups": table.cluster} if cov_type == "cluster" else None
        return {"cov_type": cov_type, "cov_kwds": groups, "ci_method": "profile"}

    stated = {"family": family, "constraints": "z >= 0", "penalty": penalty}
    ours = cirls.distributed.fit(
        TABLE.spread, TABLE[COLUMNS], offset=TABLE.o, absorb=TABLE.unit, **stated, **robust(TABLE)
    )
    model = cirls.glm("spread ~ x + z + dose", DATA, offset="o", absorb="unit", **stated)
    memory = model.fit(**robust(DATA))
    ours = pickle.loads(pickle.dumps(ours))
    assert_allclose(ours.params, memory.params[ours.params.index], atol=1e-6)
    assert_allclose(ours.conf_int(), memory.conf_int().loc[ours.params.index], atol=1e-5)
    for name in ("nobs", "df_resid", "df_model", "deviance", "pearson_chi2", "llf", "aic"):
        assert_allclose(getattr(ours, name), getattr(memory, name), 1e-6, err_msg=name)
    assert_allclose(ours.absorbed["unit"], memory.absorbed["unit"], atol=1e-6)
    assert_allclose(ours.predict(TABLE, offset="o").compute(), memory.fittedvalues, 1e-5)
    assert_allclose(ours.predict(DATA[COLUMNS], absorb=DATA.unit), memory.predict(DATA), 1e-5)
    assert_allclose(ours.edf(50).odf, memory.edf(50).odf, 1e-6)
    assert "2 of unit" in str(ours.summary())
    with pytest.raises(TypeError, match="pass absorb="):
        ours.predict(TABLE[COLUMNS])


def test_a_level_in_two_partitions_is_refused_until_it_is_shuffled():
    with pytest.raises(ValueError, match=r"5 lie in several.*shuffle\(on='b'\)"):
        cirls.distributed.fit(TABLE.normal, TABLE[["x"]], absorb=TABLE.b)
    table = TABLE[["normal", "x", "b"]].shuffle(on="b").persist()
    ours = cirls.distributed.fit(table.normal, table[["x"]], absorb=table.b)
    memory = cirls.glm("normal ~ x", DATA, absorb="b").fit()
    assert_allclose([ours.params, ours.bse], [memory.params, memory.bse], 1e-9)


def test_labels_as_an_array_of_text():
    data = DATA.set_axis(DATA.index.map("r{}".format))
    labels = data.unit.to_numpy(object)
    ours = cirls.distributed.fit(TABLE.normal, TABLE[["x"]], offset=TABLE.o, absorb=labels)
    expected = cirls.glm("normal ~ x", data, offset="o", absorb="unit").fit().fittedvalues
    # The labels are matched by position, and the offset by its index.
    assert_allclose(ours.predict(data, offset=data.o[::-1], absorb=labels), expected)
    exog = dask.array.from_array(data[["x"]].to_numpy(), chunks=150)
    assert_allclose(ours.predict(exog, offset=data.o.to_numpy(), absorb=labels).compute(), expected)


def test_what_cannot_be_absorbed_on_dask():
    with pytest.raises(NotImplementedError, match="one factor"):
        cirls.distributed.fit(TABLE.normal, TABLE[["x"]], absorb=[TABLE.a, TABLE.b])
    with pytest.raises(TypeError, match="Dask Series"):
        cirls.distributed.fit(TABLE.normal, TABLE[["x"]], absorb="a")
    with pytest.raises(cirls.ConstraintError, match="'a' is absorbed"):
        rising = cirls.shape("a", "inc")
        cirls.distributed.fit(TABLE.normal, TABLE[["x"]], absorb=TABLE.a, constraints=rising)
