"""Reading terms costs little on a long table: no dense design, and no spline on all the rows."""

import numpy as np
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import cirls_py as cirls
from cirls_py._bases.spline import Spline
from cirls_py._constraints import build_penalties, build_polyhedron
from cirls_py._terms.variable import CHECKED_ROWS

from ..benchmarks import tariff_data
from ..results.test_plots import bars


def test_shapes_penalties_and_effects_expand_nothing(monkeypatch):
    table = tariff_data.policies(20_000, postcodes=40)
    model = tariff_data.model(table, postcodes=True, penalty=cirls.ridge("postcode", 5))
    result, sizes, columns = model.fit(scale=2.0, nsim=50), [], Spline.columns

    def counted(self, x, order=0):
        sizes.append(len(x))
        return columns(self, x, order)

    monkeypatch.setattr(Spline, "columns", counted)
    monkeypatch.setattr(type(model._design), "toarray", None)
    terms = model._terms()
    assert len(build_polyhedron(terms, constraints=cirls.shape("age", "cvx"))) == 7
    stated = build_penalties(terms, [cirls.roughness("age"), cirls.ridge("postcode")])
    assert len(stated.penalties) == 2
    assert np.isfinite(result.effect("age", [30, 60])).all(axis=None)
    weights = result.effect("postcode").weight
    assert_allclose(weights, table.groupby("postcode", observed=False).years.sum())
    ax = Figure().subplots()
    result.plot_term("fuel", ax)
    assert 0 < max(sizes) <= CHECKED_ROWS + 2 and "exog" not in vars(model)
    monkeypatch.undo()
    assert_allclose(bars(ax)[1][1], result.uncons().conf_int().filter(like="fuel", axis=0).iloc[0])
