"""The stored answers of R cirls 0.4.0-4."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cirls_py as cirls

from ..helpers import BACKENDS
from ..models import F, L

CASES = json.loads((Path(__file__).parents[1] / "reference" / "fits.json").read_text())
R_FAMILIES = {
    "gaussian": F.Gaussian,
    "poisson": F.Poisson,
    "quasipoisson": F.Poisson,
    "binomial": F.Binomial,
    "Gamma": F.Gamma,
    "inverse.gaussian": F.InverseGaussian,
}
R_LINKS = {
    "identity": L.Identity,
    "log": L.Log,
    "logit": L.Logit,
    "probit": L.Probit,
    "cloglog": L.CLogLog,
    "inverse": L.InversePower,
    "sqrt": L.Sqrt,
}


def fit(case, **options):
    return cirls.ConstrainedGLM(
        np.array(case["y"]),
        np.array(case["X"]),
        R_FAMILIES[case["family"]](R_LINKS[case["link"]]()),
        offset=case.get("offset"),
        var_weights=case.get("var_weights"),
        Cmat=case["Cmat"],
        lb=[-np.inf if bound is None else bound for bound in case["lb"]],
        ub=[np.inf if bound is None else bound for bound in case["ub"]],
    ).fit(scale="X2" if case["family"] == "quasipoisson" else None, **options)


@pytest.mark.parametrize("solver", BACKENDS)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_fit(case, solver):
    results, expect = fit(case, qp_solver=solver), case["expect"]
    assert results.converged
    assert_allclose(results.params, expect["params"], rtol=0, atol=1e-7)
    assert_allclose(results.deviance, expect["deviance"], rtol=1e-9)
    if "df_resid" in expect:
        assert results.df_resid == expect["df_resid"]
        assert results.active_cons.tolist() == np.ravel(expect["active_cons"]).tolist()


@pytest.mark.parametrize(
    "case", [case for case in CASES if "draws" in case["expect"]], ids=lambda case: case["name"]
)
def test_draws(case):
    nsim = 100_000
    results = fit(case, nsim=nsim)
    expect = {name: np.array(values) for name, values in case["expect"]["draws"].items()}
    draws, sd = results.coef_simu(), expect["sd"]
    error = 4.5 * np.sqrt(1 / nsim + 1 / 400_000)
    assert (np.abs(draws.mean(axis=0) - expect["mean"]) <= error * sd).all()
    assert_allclose(results.bse, sd, rtol=error * np.sqrt(stats.kurtosis(draws) + 2).max() / 2)
    for ends, level in ((expect["q025"], 0.025), (expect["q975"], 0.975)):
        assert_allclose((draws < ends).mean(axis=0), level, atol=error * np.sqrt(0.025 * 0.975))
    assert_allclose(
        results.conf_int(method="simulation"),
        np.quantile(draws, [0.025, 0.975], axis=0).T,
        atol=0.02 * sd.max(),
    )
