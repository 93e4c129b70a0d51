"""Every labelled argument is matched by name, and a wrong name never falls back on position."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cirls_py as cirls

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(40, 3)), columns=["y", "age", "dose"])
FORMULA = "y ~ age + I(dose + 1)"


@pytest.fixture(scope="module")
def results():
    return cirls.glm(FORMULA, DATA).fit()


@pytest.mark.parametrize(
    "hypothesis",
    [
        pd.DataFrame({"I(dose + 1)": [2], "age": [1], "Intercept": [0]}),
        pd.DataFrame({"I(dose+1)": [2], "age": [1]}),
        pd.Series({"I(dose + 1)": 2, "age": 1}),
        pd.DataFrame([[0, 1, 2]]),
    ],
)
def test_hypotheses_by_label(results, hypothesis):
    expected = smf.glm(FORMULA, DATA).fit().t_test([0, 1, 2])
    assert_allclose(results.t_test(hypothesis).effect, expected.effect)
    assert_allclose(results.wald_test(hypothesis).pvalue, expected.pvalue)


def test_the_values_of_hypotheses_follow_their_rows(results):
    rows = pd.DataFrame(np.eye(2), ["first", "second"], ["age", "Intercept"])
    found = results.t_test((rows, pd.Series({"second": 0.2, "first": 0.1})))
    assert_allclose(found.pvalue, results.t_test("age = 0.1, Intercept = 0.2").pvalue)


@pytest.mark.parametrize("container", [pd.Series, dict])
def test_start_params_by_label(results, container):
    start = container({"I(dose + 1)": 3.0, "age": 2.0})
    assert_allclose(results.model.fit(start).fit_history["params"][0], [0, 2, 3])


def test_a_wrong_label_is_an_error_with_a_hint(results):
    wrong = pd.Series({"I(dose + 1)": 0.0, "Intercept": 0.0, "aeg": 1.0})
    point, table = results.params, wrong.to_frame().T
    for call in (
        lambda: results.t_test(table),
        lambda: results.wald_test(wrong),
        lambda: results.t_test({"aeg": 1}),
        lambda: results.model.fit(start_params=wrong),
        lambda: results.model.fit(start_params=wrong.to_frame()),
        lambda: results.model.fit_constrained((table, 0)),
        lambda: cirls.glm(FORMULA, DATA, Cmat=table),
        lambda: cirls.glm(FORMULA, DATA, penalty=pd.DataFrame(np.eye(3), wrong.index, wrong.index)),
        lambda: cirls.cones.project(point, table),
        lambda: cirls.cones.project(point, wrong),
        lambda: cirls.cones.project_edges(point, table),
        lambda: cirls.qp.solve(np.eye(3), point, table),
    ):
        with pytest.raises(ValueError, match=r"label 'aeg'.*Did you mean 'age'"):
            call()


def test_a_subset_of_the_names_only_where_zeros_make_sense():
    point, row = pd.Series({"a": 1.0, "b": -2.0}), pd.DataFrame({"b": [1]})
    assert cirls.cones.project(point, row).x.to_dict() == {"a": 1, "b": 0}
    with pytest.raises(ValueError, match="cov lacks 'a'"):
        cirls.cones.project(point, row, cov=pd.DataFrame({"b": [1]}, ["b"]))
    with pytest.raises(cirls.ConstraintError, match="lb lacks 'Intercept'"):
        cirls.glm(
            FORMULA, DATA, constraints=cirls.bounds("age", "Intercept", lb=pd.Series({"age": 0}))
        )
