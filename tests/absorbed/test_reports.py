"""Attributable numbers, rating tables, calibration and influence, against indicators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import cirls_py as cirls
from tests.absorbed.panels import F, both, panel
from tests.results.test_rating import products

DATA = panel()
RISING = cirls.shape("dose", "inc")


@pytest.mark.parametrize(
    ("response", "family", "constraints"),
    # Under a logit link the effects' error is added in quadrature, exactly so without constraints.
    [
        ("count", F.Poisson(), RISING),
        ("normal", F.Gaussian(), RISING),
        ("binary", F.Binomial(), None),
    ],
)
def test_reports_are_those_of_indicators(response, family, constraints):
    formula = f"{response} ~ x + z + C(dose)"
    fits = both(formula, DATA, ["a", "b"], family=family, constraints=constraints, var_weights="f")
    ours, theirs = (fit.attributable("x", 0, on=(0, None), by="c") for fit in fits)
    assert_frame_equal(ours, theirs, rtol=1e-6)
    assert_frame_equal(*(fit.calibration("c", panel(seed=1)) for fit in fits))

    ours, theirs = (fit.get_influence() for fit in fits)
    for name in ("hat_matrix_diag", "resid_studentized", "cooks_distance", "d_fittedvalues"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-5, 1e-10, err_msg=name)
    shared = fits[1].params.index.get_indexer(fits[0].params.index)
    assert_allclose(ours.d_params, theirs.d_params[:, shared], atol=1e-7)


@pytest.mark.parametrize(("terms", "absorb"), [("C(dose)", ["a:c", "b"]), ("dose:C(a)", "a")])
def test_a_level_with_no_events(terms, absorb):
    data = DATA.assign(count=DATA["count"].where((DATA.a != 0) | (absorb == "a"), 0))
    res = cirls.glm(f"count ~ {terms}", data, family=F.Poisson(), exposure="w", absorb=absorb).fit()
    table = res.rating_table(ref={"dose": 1})
    assert not table.duplicated(["variable", "level"]).any() and np.isnan(table.lower[0])
    assert_allclose(products(table, data), res.fittedvalues / data.w)
    by_level = res.calibration("a")
    assert_allclose(by_level.weight, data.w.groupby(data.a).sum())
    assert_allclose(by_level.actual, by_level.expected, atol=1e-7)
    assert np.isfinite(res.get_influence().d_fittedvalues_scaled).all()
