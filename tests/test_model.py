"""The model's arguments, the results' constraint attributes, and the summary."""

import inspect
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import cirls_py as cirls
from cirls_py import ConstrainedGLM

from .helpers import BACKENDS
from .models import F, assert_fit_is_optimal, simulate, steps

FAMILY, Y, X = simulate("poisson", np.random.default_rng(0), p=6)


@pytest.fixture
def model():
    return ConstrainedGLM(Y, X, FAMILY, Cmat=steps(6), constraints="x1 >= -9, x5 <= -0.01")


def test_constraint_attributes(model):
    results = model.fit()
    assert isinstance(model, GLM) and isinstance(results._results, GLMResults)
    assert type(results.uncons()._results) is GLMResults and type(results.uncons().model) is GLM
    assert_allclose(results.lagrange @ results.Cmat, (results.mu - Y) @ X, atol=1e-7)
    assert results.lagrange[-1] < 0 and (results.lagrange[:-1] >= 0).all()
    table = results.constraint_table()
    assert table.index[table.active].tolist() == results.active_cons.tolist()
    assert table.label.tolist()[0::4] == ["x2 - x1 >= 0", "x1 >= -9"]
    assert_array_equal(table.value, results.Cmat @ results.params)
    assert results.df_resid == 194 + len(results.active_cons) and results.inner_iter > 0


@pytest.mark.parametrize("solver", [*BACKENDS, "coneproj"])
def test_bounds_hold_exactly(solver):
    for bound in (0.0, 0.3, 1 / 3):
        params = (
            ConstrainedGLM(Y, X, FAMILY, Cmat=np.eye(6)[1:], lb=bound).fit(qp_solver=solver).params
        )
        assert params.min() == bound and not np.signbit(params).any()


@pytest.mark.parametrize("solver", BACKENDS)
def test_contradiction_names_its_rows(solver):
    model = ConstrainedGLM(Y, X, FAMILY, constraints="x1 >= 1, x3 >= 0, x2 >= x1, x2 <= 0")
    with pytest.raises(cirls.InfeasibleError, match="row 3: x2 <= 0") as caught:
        model.fit(qp_solver=solver)
    assert caught.value.rows == [0, 2, 3]


def test_own_solver_and_its_failure(model):
    def borrowed(Q, c, Cmat, lb, ub, through):
        return cirls.qp.solve(Q, c, Cmat, lb, ub, solver=through)

    expected = model.fit().params
    assert_allclose(model.fit(qp_solver=borrowed, qp_pars={"through": "osqp"}).params, expected)
    with pytest.warns(ConvergenceWarning, match="'hinge'"):
        results = model.fit(qp_solver=lambda Q, c, *rows: c)
    assert_allclose(results.params, expected)
    assert "gave no usable answer" in str(results.summary())


@pytest.mark.parametrize("start", [np.zeros(6), np.arange(6.0)[::-1], np.full(6, -30), [900] * 6])
def test_any_start_gives_the_same_fit(model, start):
    assert_allclose(model.fit(start).params, model.fit().params, 1e-7)


def test_unfinished_fit_says_so_and_is_feasible(model, capsys):
    with pytest.warns(ConvergenceWarning, match="did not converge in 2") as caught:
        results = model.fit(maxiter=2, trace=True)
    assert caught[0].filename == __file__
    assert not results.converged and (np.diff(results.params[1:]) >= 0).all()
    assert "did not converge" in str(results.summary()) + str(results.summary2())
    assert capsys.readouterr().out.count("deviance") == 2


@pytest.mark.parametrize("name", ["poisson", "logit", "gamma-log"])
@pytest.mark.parametrize("rare", [False, True])
def test_tall_data_with_a_pilot_fit(name, rare):
    family, y, X = simulate(name, np.random.default_rng(1), n=60_000, p=14)
    if rare:  # a column that the thinned rows all but miss
        X[:, 1] = np.arange(60_000) % 1700 == 1
    results = ConstrainedGLM(y, X, family, Cmat=np.eye(14)[1:]).fit()
    assert_fit_is_optimal(results, y, X, family, tol=1e-8)


def test_a_second_fit_leaves_the_first_alone(model):
    first = model.fit()
    model.fit(scale="X2", cov_type="HC0").remove_data()
    first.params[:] = first.params
    assert_array_equal(
        first.conf_int(),
        ConstrainedGLM(Y, X, FAMILY, Cmat=model.Cmat, lb=model.lb, ub=model.ub).fit().conf_int(),
    )
    assert first.scale == 1 and len(first.resid_deviance) == 200


def test_inputs_are_not_modified():
    given = {"endog": Y, "exog": np.asfortranarray(X), "Cmat": steps(6), "lb": np.zeros(4)}
    given = {name: values.copy(order="K") for name, values in given.items()}
    for values in given.values():
        values.flags.writeable = False
    results = ConstrainedGLM(family=FAMILY, **given).fit()
    assert_fit_is_optimal(results, Y, X, FAMILY)
    assert "Constraints" in str(results.summary())


@pytest.mark.parametrize("name", ["exposure", "offset"])
def test_predictions_match_their_exposure_as_the_fit_does(name):
    data = pd.DataFrame({"x": [0, 1, 2, np.nan, 4, 5], "y": [1, 3, 2, 6, 9, 14]}, list("abcdef"))
    data["t"] = [1, 2, 1, 4, 2, 3.0]
    results = cirls.glm(
        "y ~ x", data, family=F.Poisson(), constraints="x >= 0", **{name: "t"}
    ).fit()
    new, expected = data.dropna().sort_values("t"), results.fittedvalues
    for predict in (
        results.predict,
        lambda *data, **shift: results.get_prediction(*data, **shift).summary_frame()["mean"],
    ):
        for shift in ("t", data.dropna().t):
            assert_allclose(predict(new, **{name: shift}).sort_index(), expected)
        for shift in ("t", data.t, data.t[::-1], data.t.to_numpy()):
            assert_allclose(predict(**{name: shift}), expected)
        with pytest.raises(ValueError, match="index of .* does not match"):
            predict(new.set_axis([4, 0, 1, 2, 3]), **{name: pd.Series(np.ones(5))})


def test_groups_at_full_length_follow_missing_rows():
    data = pd.DataFrame({"y": Y, "x": X[:, 1], "g": np.arange(200) // 4}).sample(
        frac=1, random_state=0
    )
    data.iloc[::7, 1] = np.nan
    fits = [
        cirls.glm("y ~ x", rows, family=F.Poisson(), constraints="x >= 0").fit(
            cov_type="cluster", cov_kwds={"groups": groups}
        )
        for rows, groups in [
            (data, data.g),
            (data, data.g.astype(str).tolist()),
            (data.dropna(), data.dropna().g),
        ]
    ]
    assert_allclose([fits[0].bse, fits[1].bse], [fits[2].bse] * 2)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"maxit": 5}, TypeError, "Did you mean 'maxiter'"),
        ({"epsilon": 1e-6}, TypeError, "Did you mean 'tol'"),
        ({"qp_solvr": "osqp"}, TypeError, "Did you mean 'qp_solver'"),
        ({"Cmat": np.eye(6)}, TypeError, "argument of the model"),
        ({"qp_solver": "quadprod"}, ValueError, "Did you mean 'quadprog'"),
        ({"ci_method": "profil"}, ValueError, "Did you mean 'profile'"),
        ({"nsim": 0}, ValueError, "positive integer"),
        ({"nsim": 10**9}, ValueError, "limit of 250,000,000"),
        ({"seed": "a"}, ValueError, "seed must be"),
        ({"scale": -1}, ValueError, "positive number"),
        ({"maxiter": 1.5}, ValueError, "integer"),
        ({"start_params": [0, 0]}, ValueError, "has 2 values.*expected 6"),
        ({"cov_type": "clustered"}, ValueError, "Did you mean 'cluster'"),
        ({"cov_type": "cluster"}, ValueError, "needs cov_kwds={'groups'"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": [1] * 200}}, ValueError, "one group"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": [1, 2]}}, ValueError, "has 2 rows"),
        ({"cov_type": "HAC", "cov_kwds": {"maxlag": 1}}, ValueError, "Did you mean 'maxlags'"),
    ],
)
def test_bad_options(model, options, error, message):
    with pytest.raises(error, match=message):
        model.fit(**options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda results: results.coef_simu(10**9), "limit of 250,000,000"),
        (lambda results: results.edf(10**9), "limit of 250,000,000"),
        (lambda results: results.coef_simu(center="mode"), "center must be"),
        (lambda results: results.conf_int(95), "between 0 and 1"),
        (lambda results: results.confint(level=95), "between 0 and 1"),
        (lambda results: results.predict(X, exposure=-1), "cannot be negative"),
        (lambda results: results.confint("x9"), "no term or coefficient 'x9'"),
        (lambda results: results.t_test([1, 0]), "expected 6 columns"),
        (lambda results: results.test_constraints("equal"), "Did you mean 'equality'"),
    ],
)
def test_bad_requests(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model.fit())


def test_a_level_in_place_of_parm_is_pointed_out(model):
    with pytest.raises(TypeError, match="level=0.9"):
        model.fit().confint(0.9)


def test_summary_lists_what_binds_and_how_uncertainty_was_found(model):
    results = model.fit(ci_method="simulation")
    binding = results.constraint_table().query("active").label
    for summary in (results.summary(), results.summary2()):
        text = " ".join(str(summary).split())
        assert f"{6 - len(binding)} not binding, {len(binding)} binding" in text
        assert all(label in text for label in binding) and "x1 >= -9" not in text
        assert "10,000 draws" in text and "cannot cover a boundary value" in text
        assert "x5 &lt;= -0.01" in summary.as_html() and "x5 $<$= -0.01" in summary.as_latex()
    assert "cannot cover" not in str(model.fit(ci_method="profile").summary())


def test_optional_packages_are_imported_only_when_used():
    script = (
        "import sys, cirls_py; cirls_py.ConstrainedGLM([1., 2], [1., 1], Cmat=[-1]).fit().bse;"
        "print(sorted({'quadprog', 'osqp', 'dask', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_the_class_shows_its_arguments():
    names = list(inspect.signature(ConstrainedGLM).parameters)
    assert names[:3] == ["endog", "exog", "family"]
    assert {"constraints", "penalty", "absorb"} <= set(names)
