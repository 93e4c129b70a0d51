"""Results on a design by blocks: the same numbers, and a small file."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cirls_py as cirls

from ..benchmarks import tariff_data

POSTCODES = 250


@pytest.fixture(scope="module")
def table():
    table = tariff_data.policies(12_000, POSTCODES)
    return table.assign(claims=np.random.default_rng(0).poisson(table.bonus_malus / 20))


def model(table):
    return tariff_data.model(table, True, cirls.ridge("postcode", lam=30.0))


def figures(results, new):
    free, prediction = results.uncons(), results.get_prediction(new)
    return [
        *(results.conf_int(), results.pvalues, results.vcov(constrained=False)),
        *(prediction.conf_int(), results.get_prediction(average=True).conf_int()),
        *(results.get_hat_matrix_diag(), results.resid_deviance, results.null_deviance),
        *(free.params, free.bse, free.deviance),
    ]


def test_the_numbers_are_those_of_the_dense_design(table):
    blocks = model(table)
    X = model(table).exog
    # A ridge is lam times the squared distances of the levels' effects from their mean.
    in_ridge = np.char.startswith(blocks.exog_names, "postcode")
    S = 30 * (np.diag(in_ridge) - np.outer(in_ridge, in_ridge) / POSTCODES)
    words = {"exposure": table.years.to_numpy(), "Cmat": blocks.Cmat, "penalty": S}
    dense = cirls.ConstrainedGLM(blocks.endog, X, blocks.family, **words).fit(nsim=200)
    results = blocks.fit(nsim=200)
    for found, expected in zip(figures(results, table[:50]), figures(dense, X[:50])):
        assert_allclose(found, expected, 1e-5, 1e-8)
    assert "bonus_malus increasing" in str(results.summary())
    assert_allclose(pickle.loads(pickle.dumps(results)).conf_int(), results.conf_int())


def test_a_file_without_data_holds_each_triangle_once(table):
    results = model(table).fit(nsim=200)
    before = results.conf_int(), results.vcov(constrained=False), results.edf(20).edf
    results.remove_data()
    saved = pickle.dumps(results)
    # Two triangular factors, the ridge's root in the model, and the constraints.
    assert len(saved) < 2.6 * 8 * len(results.params) ** 2
    loaded = pickle.loads(saved)
    after = loaded.conf_int(), loaded.vcov(constrained=False), loaded.edf(20).edf
    for found, expected in zip(after, before):
        assert_allclose(found, expected, 1e-9, 1e-14)
