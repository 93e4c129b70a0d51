"""Categorical columns on Dask, against the same formula in memory."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import cirls_py as cirls
from cirls_py._design import products
from cirls_py._design.blocks import BlockMatrix
from cirls_py.distributed import fit

POISSON = sm.families.Poisson()
COLUMNS = ["Intercept", "band", "zone", "x"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    band, zone = np.sort(rng.integers(0, 4, 1500)), rng.integers(0, 12, 1500)
    table = pd.DataFrame(rng.uniform(0.5, 2, (1500, 2)), columns=["x", "time"])
    eta = np.array([0, 0.4, 0.2, 0.9])[band] + rng.normal(0, 0.3, 12)[zone] + 0.1 * table.x
    return table.assign(
        Intercept=1.0,
        band=pd.Categorical.from_codes(band, ["low", "fair", "high", "top"], ordered=True),
        zone=pd.Categorical(10 * zone),
        y=rng.poisson(table.time * np.exp(eta)),
    )


def both(data, formula, columns, **options):
    frame = dd.from_pandas(data, npartitions=3)
    lazy = fit(frame.y, frame[columns], POISSON, exposure=frame.time, nsim=200, **options)
    return lazy, cirls.glm(formula, data, family=POISSON, exposure="time", **options).fit(nsim=200)


def assert_same(lazy, expected):
    pd.testing.assert_series_equal(lazy.params, expected.params, atol=1e-7, rtol=0)
    assert_allclose(
        [lazy.llf, lazy.df_resid, lazy.nobs], [expected.llf, expected.df_resid, expected.nobs]
    )
    assert_allclose(lazy.conf_int(), expected.conf_int(), atol=1e-6)


@pytest.mark.parametrize("blocks", [False, True])
@pytest.mark.parametrize("intercept", [True, False])
def test_factors_with_shapes_equal_the_formula(data, intercept, blocks, monkeypatch):
    if blocks:
        monkeypatch.setattr(products, "_FEWEST_BLOCK_NUMBERS", 0)
        monkeypatch.setattr(BlockMatrix, "array", property(lambda self: pytest.fail("expanded")))
    formula, columns = f"y ~ {int(intercept)} + band + zone + x", COLUMNS[not intercept :]
    lazy, expected = both(data, formula, columns, constraints=cirls.shape("band", "inc"))
    assert len(lazy.active_cons) == 1
    assert_same(lazy, expected)
    lazy = pickle.loads(pickle.dumps(lazy))
    tables = [each.effect("band", exp=True).drop(columns="se") for each in (lazy, expected)]
    pd.testing.assert_frame_equal(*tables, atol=1e-6)
    curves = [each.effect("x").drop(columns="se") for each in (lazy, expected)]
    pd.testing.assert_frame_equal(*curves, atol=1e-6)
    assert "band increasing: 1 of 3 rows binds" in str(lazy.summary())
    frame = dd.from_pandas(data, npartitions=2)
    assert_allclose(lazy.predict(frame, exposure="time").compute(), expected.mu, 1e-6)
    plain = data[::-200].astype({"band": str, "zone": int})
    pd.testing.assert_series_equal(lazy.predict(plain), expected.predict(plain))


def test_a_ridge_chosen_by_reml_and_a_new_level(data):
    lazy, expected = both(data, "y ~ band + zone + x", COLUMNS, penalty=cirls.ridge("zone"))
    assert lazy.lam == pytest.approx(expected.lam)
    assert_same(lazy, expected)
    new = data[:3].assign(zone=[0, 5, np.nan])
    assert_allclose(lazy.predict(new), expected.predict(new), 1e-6)
    with pytest.raises(ValueError, match="'band' of exog has no level 'other'"):
        lazy.predict(new.assign(band="other"))


def test_missing_levels(data):
    data = data.assign(zone=data.zone.mask(data.index == 650), x=data.x.mask(data.index == 3))
    assert_same(*both(data, "y ~ band + zone + x", COLUMNS, missing="drop"))
    with pytest.raises(ValueError, match=r"partition 1: Column 'zone' .* \(NaN\) in row 650"):
        both(data[4:], "", COLUMNS)


def test_one_factor_whose_partitions_order_their_categories_differently(data):
    frame = dd.from_pandas(data, npartitions=2)
    levels = data.band.cat.categories[::-1]
    band = frame.band.map_partitions(lambda x: x.cat.reorder_categories(levels), meta=data.band)
    lazy, means = fit(frame.y, band), data.groupby("band", observed=True).y.mean()
    assert_allclose(lazy.params, means)
    assert_allclose(lazy.predict(band).compute(), data.band.map(means).astype(float))


def test_unknown_categories_are_refused(data):
    frame = dd.from_pandas(data, npartitions=2)
    with pytest.raises(ValueError, match="'band' of exog .* call categorize"):
        fit(frame.y, frame.assign(band=frame.band.cat.as_unknown())[COLUMNS])
    with pytest.raises(ValueError, match="of endog must be numeric"):
        fit(frame.band, frame.x)
