"""Observations that are fitted at their limit say nothing of the scale."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import cirls_py as cirls

from ..models import F

pytestmark = pytest.mark.filterwarnings("ignore:The fit did not converge. the data show separation")


def strata(family):
    """Return 20 strata of 6 rows, of which the first 8 have no events."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(120) // 6, "x": rng.normal(size=120)})
    data["w"] = rng.integers(1, 4, 120)
    if isinstance(family, F.Binomial):
        data["y"] = rng.binomial(20, 0.4, 120) / 20
        data.loc[data.g >= 18, "y"] = 1.0
    else:
        data["y"] = rng.poisson(5 * np.exp(0.3 * data.x)).astype(float)
    data.loc[data.g < 8, "y"] = 0.0
    informative = (data.g >= 8) & ((data.g < 18) | (not isinstance(family, F.Binomial)))
    return data, data[informative]


@pytest.mark.parametrize("weights", [None, "freq_weights", "var_weights"])
@pytest.mark.parametrize("scale", ["X2", "dev"])
@pytest.mark.parametrize("family", [F.Poisson(), F.Binomial(), F.Tweedie(var_power=1.5)])
def test_the_scale_is_that_of_the_strata_with_events(family, scale, weights):
    data, rest = strata(family)

    def options(rows):
        return {"family": family} | ({weights: rows.w.to_numpy()} if weights else {})

    results = cirls.glm("y ~ x + C(g)", data, **options(data)).fit(scale=scale)
    expected = smf.glm("y ~ x + C(g)", rest, **options(rest)).fit(scale=scale, tol=1e-12)
    assert results.scale == pytest.approx(expected.scale, rel=1e-6)
    assert results.bse["x"] == pytest.approx(expected.bse["x"], rel=1e-5)


def test_empty_levels_that_a_shape_ties_count_once():
    data, rest = strata(F.Poisson())
    options = {"family": F.Poisson(), "constraints": cirls.shape("g", "inc")}
    results = cirls.glm("y ~ x + C(g)", data, **options).fit(scale="X2")
    expected = cirls.glm("y ~ x + C(g)", rest, **options).fit(scale="X2")
    assert results.scale == pytest.approx(expected.scale, rel=1e-6)
