"""The estimators: scikit-learn's own checks, its linear models, and its tools."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator

import cirls_py as cirls
from cirls_py.sklearn import ConstrainedGLMClassifier, ConstrainedGLMRegressor

from .models import F, L
from .words import ENGINE

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.uniform(0, 1, (300, 3)), columns=["a", "b", "c"]).sort_values("a")
ETA = X @ [1.5, -1.0, 0.5]
COUNTS, WEIGHTS = RNG.poisson(np.exp(ETA)), RNG.uniform(0.5, 2, 300)
LABELS = np.where(RNG.logistic(size=300) < 2 * ETA - 1, "yes", "no")


# The checks' data are often separated, or have more columns than rows.
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(
    "estimator, check",
    [
        pytest.param(*pair, id=f"{type(model).__name__}-{pair[1].func.__name__}")
        for model in (ConstrainedGLMRegressor(constraints="x1 >= -100"), ConstrainedGLMClassifier())
        for pair in estimator_checks_generator(model)
    ],
)
def test_scikit_learns_checks(estimator, check):
    weighs_labels = "weight_equivalence" in check.func.__name__ and is_classifier(estimator)
    if weighs_labels and sklearn.__version__.startswith("1.6"):
        pytest.skip("This version of the check gives its two fits different labels.")
    check(estimator)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    "words, convert",
    [
        ({"Cmat": np.eye(3)}, np.asarray),
        ({"Cmat": np.eye(3)}, sparse.csr_array),
        ({"constraints": "x1 >= 0, x2 >= 0, x3 >= 0"}, np.asarray),
        ({"constraints": cirls.bounds("a", "b", "c", lb=0)}, pd.DataFrame),
        ({"formula": "a + b + c", "lb": {"b": 0}}, pd.DataFrame),
    ],
)
def test_signs_equal_non_negative_least_squares(words, convert, intercept):
    ours = ConstrainedGLMRegressor(**words, fit_intercept=intercept)
    ours.fit(convert(X), COUNTS, WEIGHTS)
    theirs = LinearRegression(positive=True, fit_intercept=intercept).fit(X, COUNTS, WEIGHTS)
    assert_allclose([ours.intercept_, *ours.coef_], [theirs.intercept_, *theirs.coef_], atol=1e-9)
    assert_allclose(ours.predict(convert(X)), theirs.predict(X))
    assert len(ours.results_.active_cons) == 1


def test_a_penalty_matrix_leaves_the_intercept_free():
    ours = ConstrainedGLMRegressor(family=F.Poisson(), penalty=30 * np.eye(3)).fit(X, COUNTS)
    theirs = PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(X, COUNTS)
    assert_allclose(ours.predict(X), theirs.predict(X))
    assert ours.results_.params.index.tolist() == ["const", "a", "b", "c"]


def test_the_classifier_is_logistic_regression():
    ours = ConstrainedGLMClassifier(constraints="b >= 0").fit(X, LABELS)
    theirs = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
    theirs.fit(X[["a", "c"]], LABELS)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X[["a", "c"]]))
    assert (ours.predict(X) == theirs.predict(X[["a", "c"]])).all()
    probit = ConstrainedGLMClassifier("a + c", link=L.Probit()).fit(X, LABELS)
    assert isinstance(probit.results_.family.link, L.Probit)


def test_a_formula_sees_the_callers_names_and_a_column_named_y():
    def double(x):
        return 2 * x

    table = X.rename(columns={"a": "y"})
    model = ConstrainedGLMRegressor("double(y) + np.log(b)")
    expected = LinearRegression().fit(np.c_[2 * X.a, np.log(X.b)], COUNTS)
    assert_allclose(make_pipeline(model).fit(table, COUNTS)[-1].coef_, expected.coef_)
    assert table.columns.tolist() == ["y", "b", "c"]
    with pytest.raises(ValueError, match="must be a right-hand side"):
        ConstrainedGLMRegressor("y ~ b").fit(table, COUNTS)
    with pytest.raises(TypeError, match="With a formula, X must be a table"):
        model.fit(X.to_numpy(), COUNTS)


def test_folds_beyond_the_range_and_with_new_levels_get_finite_scores():
    table = X.assign(g=np.arange(300) // 20)
    model = ConstrainedGLMRegressor(
        "bs(a, df=6) + C(g)",
        family=F.Poisson(),
        constraints=cirls.shape("a", "inc"),
        penalty=[cirls.roughness("a", "reml"), cirls.ridge("g")],
    )
    scoring = "neg_mean_poisson_deviance"
    with pytest.warns(UserWarning, match="straight line"):
        scores = cross_val_score(model, table, COUNTS, cv=KFold(3), scoring=scoring)
    assert (scores > -3).all()


def test_pipeline_grid_search_clone_and_pickle():
    model = ConstrainedGLMClassifier("a + np.exp(b)", constraints=cirls.shape("a", "inc"))
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), model)
    grid = {"constrainedglmclassifier__constraints": ["a <= 0", cirls.shape("a", "inc")]}
    search = GridSearchCV(pipeline, grid, scoring="neg_log_loss", n_jobs=2, error_score="raise")
    search.set_params(cv=KFold(3, shuffle=True, random_state=0)).fit(X, LABELS)
    assert search.best_index_ == 1
    for other in (pickle.loads(pickle.dumps(search)), clone(pipeline).fit(X, LABELS)):
        assert_allclose(other.predict_proba(X), search.predict_proba(X))


def test_scikit_learn_is_optional():
    script = """
import sys, cirls_py as cirls
assert "sklearn" not in sys.modules
sys.modules["sklearn"] = None
try:
    cirls.sklearn
except ImportError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "cirls-py[sklearn]" in done.stdout, done.stderr


@pytest.mark.parametrize(
    "words, convert",
    [
        ({"exposure": "days", "offset": "c"}, pd.DataFrame),
        ({"exposure": 0, "offset": -1}, np.asarray),
        ({"exposure": 0, "offset": 3}, sparse.csr_array),
        ({"exposure": "days", "offset": 3, "formula": "a + b"}, pd.DataFrame),
    ],
)
def test_exposure_and_offset_are_columns_and_no_features(words, convert):
    rng = np.random.default_rng(1)
    table = X.assign(days=rng.integers(30, 366, 300))[["days", "a", "b", "c"]]
    y = rng.negative_binomial(2, 2 / (2 + table.days * np.exp(table.a + table.c) / 50))
    ours = ConstrainedGLMRegressor(**words, family=cirls.NegativeBinomial()).fit(convert(table), y)
    design = sm.add_constant(table[["a", "b"]])
    theirs = sm.NegativeBinomial(y, design, exposure=table.days, offset=table.c)
    theirs = theirs.fit(method="newton", disp=0)
    assert_allclose([ours.intercept_, *ours.coef_, ours.results_.family.alpha], theirs.params, 1e-5)
    assert_allclose(ours.predict(convert(table)), theirs.predict(), 1e-5)


def test_a_wrong_exposure_is_named():
    for wrong in ("days", 3, np.ones(300), True):
        with pytest.raises(ValueError, match="exposure must name a column of X.* a, b, c"):
            ConstrainedGLMRegressor(family=F.Poisson(), exposure=wrong).fit(X, COUNTS)
    model = ConstrainedGLMClassifier("a", offset="c").fit(X, LABELS)
    with pytest.raises(ValueError, match="lacks the column 'c', which holds the offset"):
        model.predict(X[["a"]])


@pytest.mark.parametrize(
    "words",
    [{"formula": "c + b + a"}, {"formula": "c + bs(a, df=3)"}, {"offset": "b"}],
)
def test_a_selector_picks_the_column_that_matters(words):
    model = ConstrainedGLMRegressor(**words)
    y = 5 * X.a + X.b / 10 + X.c / 10
    selector = SelectFromModel(model, max_features=1, threshold=-np.inf).fit(X, y)
    assert selector.get_feature_names_out().tolist() == ["a"]
    model.fit(X, y)
    assert dict(zip(model.coef_names_, model.coef_)) == model.results_.params[1:].to_dict()


def test_score_leaves_out_the_rows_with_no_history():
    table = X.reset_index(drop=True)
    model = ConstrainedGLMRegressor("crossbasis(b, 3)").fit(table, COUNTS)
    expected = r2_score(COUNTS[3:], model.results_.fittedvalues, sample_weight=WEIGHTS[3:])
    assert_allclose(model.score(table, COUNTS, WEIGHTS), expected)
    model = ConstrainedGLMClassifier("crossbasis(b, 3)").fit(table, LABELS)
    agrees = (model.results_.fittedvalues > 0.5) == (LABELS[3:] == "yes")
    assert_allclose(model.score(table, LABELS), agrees.mean())
    with pytest.raises(ValueError, match="too short a history.*predict_proba"):
        model.predict(table)
    with pytest.raises(ValueError, match="too short a history"):
        model.score(table.assign(b=np.nan), LABELS)


@pytest.mark.parametrize("formula", ["a + I(~(b > 0.5))", "a + Q('b ~ (')"])
def test_a_tilde_in_brackets_is_no_second_side(formula):
    if ENGINE == "formulaic":
        formula = formula.replace("Q('b ~ (')", "`b ~ (`")
    table = X.assign(**{"b ~ (": X.b <= 0.5})
    expected = LinearRegression().fit(table[["a", "b ~ ("]], COUNTS).predict(table[["a", "b ~ ("]])
    assert_allclose(ConstrainedGLMRegressor(formula).fit(table, COUNTS).predict(table), expected)
