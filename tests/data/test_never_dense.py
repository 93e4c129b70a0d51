"""Nothing in the package expands a large model's factors to dense columns."""

import copy
import pickle
import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import cirls_py as cirls
from cirls_py._design import products

from ..benchmarks import tariff_data

TABLE = tariff_data.policies(24_000, postcodes=20)
TABLE["claims"] = np.random.default_rng(0).poisson(TABLE.years * TABLE.bonus_malus / 40)
# The bytes in the dense design of the tariff without its postcodes, which is the narrowest here.
DENSE = len(TABLE) * 108 * 8


@contextmanager
def less_memory_than_the_dense_design(what="the fit"):
    tracemalloc.start()
    try:
        yield
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < DENSE, f"{what} took {peak / DENSE:.2f} times the dense design"


def fitted(table, cov_type="nonrobust"):
    model = tariff_data.model(table, True, cirls.ridge("postcode", 30.0))
    cov_kwds = {"groups": table.index % 400} if cov_type == "cluster" else None
    return model.fit(nsim=500, cov_type=cov_type, cov_kwds=cov_kwds)


def unconstrained(res, table):
    free = res.uncons()
    return np.r_[free.params, free.bse, free.deviance, free.fittedvalues]


def saved_without_data(res, table):
    twin = copy.deepcopy(res)
    twin.remove_data()
    return pickle.loads(pickle.dumps(twin)).predict(table)


# What a user does with a tariff.
USES = {
    "intervals": lambda res, table: np.c_[res.params, res.conf_int()],
    "residuals": lambda res, table: np.c_[res.fittedvalues, res.resid_deviance],
    "criteria": lambda res, table: [res.aic, res.null_deviance],
    "predict": lambda res, table: np.c_[res.predict(), res.predict(table, exposure="years")],
    "leverage": lambda res, table: res.get_hat_matrix_diag(),
    "effect": lambda res, table: res.effect("power")[["effect", "lower", "upper"]],
    "bands": lambda res, table: res.get_prediction(table.iloc[table.index % 5]).conf_int(),
    "uncons": unconstrained,
    "summary": lambda res, table: str(res.summary()).count("postcode"),
    "saved": lambda res, table: pickle.loads(pickle.dumps(res)).predict(table),
    "saved without data": saved_without_data,
}
COV_TYPES = ["nonrobust", "HC0", "cluster"]


@pytest.mark.parametrize("cov_type", COV_TYPES)
def test_tariff_by_blocks_equals_the_dense_one(monkeypatch, cov_type):
    table = TABLE[:6000]
    ours = fitted(table, cov_type)
    found = {name: use(ours, table) for name, use in USES.items()}
    monkeypatch.setattr(products, "_FEWEST_BLOCK_NUMBERS", np.inf)
    dense = fitted(table, cov_type)
    assert len(pickle.dumps(dense.model)) > 3 * len(pickle.dumps(ours.model))
    for name, use in USES.items():
        assert_allclose(found[name], use(dense, table), rtol=1e-6, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("cov_type", COV_TYPES)
def test_no_use_takes_the_memory_of_the_dense_design(cov_type):
    with less_memory_than_the_dense_design():
        res = fitted(TABLE, cov_type)
    for name in USES if cov_type == "nonrobust" else ["effect", "uncons"]:
        with less_memory_than_the_dense_design(name):
            USES[name](res, TABLE)


def test_the_measure_sees_a_dense_design():
    model = tariff_data.model(TABLE)
    with pytest.raises(AssertionError, match="times"), less_memory_than_the_dense_design():
        assert model.exog.nbytes == DENSE


def test_level_with_no_claims_is_found_without_expanding():
    table = TABLE.assign(claims=TABLE.claims * (TABLE.postcode != "P0007"))
    with pytest.warns(Warning, match="P0007"), less_memory_than_the_dense_design():
        assert not tariff_data.model(table, True).fit().converged


def test_ill_conditioned_design_is_fitted_without_expanding():
    def deviance(year):
        formula = f"{tariff_data.FORMULA} + I({year}) + I(({year}) ** 2)"
        with less_memory_than_the_dense_design():
            res = cirls.glm(formula, table, family=sm.families.Poisson(), exposure="years").fit()
        assert res.converged
        return res.deviance

    table = TABLE.assign(year=2000 + TABLE.index % 15)
    assert_allclose(deviance("year"), deviance("year - 2007"), rtol=1e-10)
