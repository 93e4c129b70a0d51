"""Nothing in the package expands a large model's factors to dense columns."""

import ast
import pickle
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import cirls_py as cirls
from cirls_py._design import products
from cirls_py._design.blocks import BlockMatrix
from cirls_py._design.matrix import CompactMatrix

from ..benchmarks import tariff_data

TABLE = tariff_data.policies(12_000, postcodes=20)
TABLE["claims"] = np.random.default_rng(0).poisson(TABLE.years * TABLE.bonus_malus / 40)


@pytest.fixture
def never_dense(monkeypatch):
    toarray = BlockMatrix.toarray

    def few_rows(design):
        assert design.shape[0] < len(TABLE) / 3, "the design was expanded"
        return toarray(design)

    monkeypatch.setattr(BlockMatrix, "toarray", few_rows)
    monkeypatch.setattr(CompactMatrix, "array", property(lambda _: pytest.fail("exog was built")))


def report(**options):
    """Return numbers from everything that a user does with a tariff."""
    model = tariff_data.model(TABLE, True, cirls.ridge("postcode", 30.0))
    res = model.fit(nsim=500, **options)
    repeated = TABLE.iloc[np.arange(len(TABLE)) % 5]
    numbers = [res.params, res.conf_int(), res.fittedvalues, res.resid_deviance, res.aic]
    numbers += [res.null_deviance, res.predict(), res.predict(TABLE, exposure="years")]
    numbers += [res.get_hat_matrix_diag(), res.effect("power")[["effect", "lower", "upper"]]]
    numbers += [res.get_prediction(repeated).conf_int()]
    free = res.uncons()
    numbers += [free.params, free.bse, free.deviance, free.fittedvalues]
    assert "postcode" in str(res.summary())
    whole = pickle.loads(pickle.dumps(res))
    res.remove_data()
    numbers += [saved.predict(TABLE) for saved in (whole, pickle.loads(pickle.dumps(res)))]
    return type(model._design), numbers


@pytest.mark.parametrize(
    "options",
    [{}, {"cov_type": "HC0"}, {"cov_type": "cluster", "cov_kwds": {"groups": TABLE.index % 400}}],
)
def test_tariff_by_blocks_equals_the_dense_one(never_dense, monkeypatch, options):
    kind, ours = report(**options)
    assert kind is BlockMatrix
    monkeypatch.setattr(products, "_FEWEST_BLOCK_NUMBERS", np.inf)
    kind, dense = report(**options)
    assert kind is not BlockMatrix
    for value, expected in zip(ours, dense):
        assert_allclose(value, expected, rtol=1e-6, atol=1e-7)


def test_level_with_no_claims_is_found_without_expanding(never_dense):
    table = TABLE.assign(claims=TABLE.claims * (TABLE.postcode != "P0007"))
    with pytest.warns(Warning, match="P0007"):
        assert not tariff_data.model(table, True).fit().converged


def test_ill_conditioned_design_is_fitted_without_expanding(never_dense):
    def deviance(year):
        formula = f"{tariff_data.FORMULA} + I({year}) + I(({year}) ** 2)"
        res = cirls.glm(formula, table, family=sm.families.Poisson(), exposure="years").fit()
        assert res.converged
        return res.deviance

    table = TABLE.assign(year=2000 + TABLE.index % 15)
    assert_allclose(deviance("year"), deviance("year - 2007"), rtol=1e-10)


def test_only_the_data_layer_names_the_dense_design():
    package = Path(cirls.__file__).parent
    found = [
        f"{path.relative_to(package)}:{node.lineno}"
        for path in package.rglob("*.py")
        # get_margeff is statsmodels' own, which works on the dense design.
        if not path.match("glm/statsmodels_*.py") and not path.match("_results/margins.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute)
        and node.attr in ("exog", "orig_exog")
        and isinstance(node.ctx, ast.Load)
    ]
    assert not found
