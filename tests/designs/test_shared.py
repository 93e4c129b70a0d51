"""What every model gets from its likelihood: items, penalties, inference, plots and saving."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import cirls_py as cirls
from cirls_py._likelihoods.model import FormulaModel
from cirls_py._likelihoods.protocol import Expansion, Likelihood

from ..helpers import assert_optimal
from .cases import DATA, NEW, assert_maximises


class Counts(Likelihood):
    """Poisson's likelihood, with nothing but `expand`."""

    def __init__(self, X, y):
        self.X = X
        self.y = y
        self.count, self.width = X.shape

    def expand(self, params, kind, observed=False):
        with np.errstate(over="ignore", invalid="ignore"):
            mean = np.exp(self.X @ params)
            deviance = 2 * np.sum(self.y * np.log(np.maximum(self.y, 1) / mean) - self.y + mean)
            score = self.X.T @ (self.y - mean)
            return Expansion(params, deviance, score, self.X.T * mean @ self.X)


class CountModel(FormulaModel):
    def _new_likelihood(self):
        return Counts(self.exog, self.endog)


MODELS = {
    "cox": lambda right, **stated: cirls.phreg(f"time ~ {right}", DATA, "status", **stated),
    "clogit": lambda right, **stated: cirls.conditional_logit(
        f"case ~ {right}", DATA, "set", **stated
    ),
    "ordinal": lambda right, **stated: cirls.ordinal(f"grade ~ {right}", DATA, **stated),
}
every_model = pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)


def test_a_likelihood_with_only_expand_gets_all_that_the_glm_does():
    formula = "time ~ g + bs(z, df=6) + x"
    stated = {
        "constraints": [cirls.shape("g", "inc"), cirls.shape("z", "cvx")],
        "penalty": cirls.roughness("z", "reml"),
    }
    results = CountModel.from_formula(formula, DATA, **stated).fit()
    expected = cirls.glm(formula, DATA, family=sm.families.Poisson(), **stated).fit()
    assert results.converged and len(results.active_cons)
    assert_allclose(results.lam["z"], expected.lam["z"], rtol=1e-3)
    assert_allclose(results.params, expected.params, atol=1e-4)
    assert_allclose(results.lagrange, expected.lagrange, rtol=1e-3, atol=1e-4)
    for method in ("profile", "likelihood"):
        intervals = results.t_test("x", method=method).conf_int()
        assert_allclose(intervals, expected.t_test("x", method=method).conf_int(), atol=1e-4)
    assert_allclose(results.effect("z"), expected.effect("z"), atol=1e-3)
    assert "g increasing" in str(results.summary())
    loaded = pickle.loads(pickle.dumps(results))
    pd.testing.assert_frame_equal(loaded.conf_int(), results.conf_int())
    with pytest.raises(NotImplementedError, match="nonrobust"):
        results.model.fit(cov_type="HC0").conf_int()


def test_a_likelihood_with_only_expand_warns_of_separation():
    data = DATA.assign(time=DATA["time"] * (DATA["g"] != "c"))
    with pytest.warns(PerfectSeparationWarning, match=r"infinity: g\[T.c\]\."):
        CountModel.from_formula("time ~ g + x", data).fit()


@every_model
def test_every_item_holds_at_the_optimum(make):
    stated = [
        cirls.shape("z", "inc", "cvx"),
        cirls.limits("g", 0.9, 1.2, exp=True),
        cirls.bounds("x", ub=0.1),
        cirls.zerosum("o", "x"),
    ]
    results = make("g + ns(z, df=3) + x + o", constraints=stated).fit(ci_method="profile")
    assert_maximises(results, results.model.score)
    assert results.effect("g", exp=True)["effect"].between(0.9 - 1e-9, 1.2 + 1e-9).all()
    curve = results.effect("z")
    assert np.diff(curve["effect"]).min() > -1e-9
    assert (curve["lower"] <= curve["effect"]).all() and (curve["effect"] <= curve["upper"]).all()

    [axes] = results.plot_term("z", exp=True).axes
    assert "ratio" in axes.get_ylabel()
    plt.close("all")


@every_model
def test_a_cross_basis_is_its_lagged_columns(make):
    basis = "crossbasis(x, 2, argvar={'fun': 'lin'}, arglag={'fun': 'integer'})"
    results = make(basis, constraints=cirls.shape("x", "pos", along="lag")).fit()
    expected = make("x + x.shift(1) + x.shift(2)", Cmat=np.eye(len(results.params))[:3]).fit()
    assert_allclose(results.params, expected.params, atol=1e-8)


@every_model
def test_reml_minimises_laplaces_criterion(make):
    results = make("g + x", penalty=cirls.ridge("x")).fit()
    penalised = np.diag(results.params.index == "x").astype(float)

    def criterion(log_lam):
        fit = make("g + x", penalty=np.exp(log_lam) * penalised).fit()
        information = np.exp(log_lam) * penalised - fit.model.hessian(fit.params)
        penalty = np.exp(log_lam) * fit.params["x"] ** 2
        return -2 * fit.llf + penalty + np.linalg.slogdet(information)[1] - log_lam

    best = optimize.minimize_scalar(criterion, (0, 1), tol=1e-3).x
    assert_allclose(results.lam["x"], np.exp(best), rtol=1e-2)
    gradient = results.lam["x"] * penalised @ results.params - results.model.score(results.params)
    assert_optimal(results.params, gradient, np.zeros(len(gradient)), -1, 1, tol=1e-6)


@every_model
@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_results_give_the_same_answers(make, remove_data, tmp_path):
    stated = {"constraints": cirls.shape("g", "dec"), "penalty": cirls.ridge("x", 2.0)}
    model = make("g + ns(z, df=2) + x", **stated)
    results = model.fit(cov_type="cluster-jk", cov_kwds={"groups": DATA["set"] % 6})
    new = NEW.assign(set=1)
    predicted = results.predict(new)
    intervals = results.get_prediction(new).summary_frame()
    table = results.summary().tables[1].as_text()
    prediction = pickle.loads(pickle.dumps(results.get_prediction(new)))
    assert_allclose(prediction.summary_frame(), intervals)

    results.save(tmp_path / "fit.pickle", remove_data)
    loaded = sm.load(tmp_path / "fit.pickle")
    assert_allclose(loaded.predict(new), predicted)
    assert_allclose(loaded.get_prediction(new).summary_frame(), intervals)
    assert loaded.summary().tables[1].as_text() == table
    assert_allclose(pickle.loads(pickle.dumps(model)).fit().params, results.params)


@every_model
def test_new_rows_take_their_offset_from_the_fits_column(make):
    results = make("x", offset="o").fit()
    assert_allclose(results.predict(DATA), results.predict())
    assert_allclose(results.predict(DATA.head(2).to_dict("records")), results.predict()[:2])
    with pytest.raises(ValueError, match="no column 'o'"):
        results.predict(DATA.drop(columns="o"))


@every_model
def test_an_unknown_keyword_is_named_with_its_remedy(make):
    with pytest.raises(TypeError, match="Did you mean 'constraints'"):
        make("x", constraint="x >= 0")
    with pytest.raises(TypeError, match=r"\.fit\(cov_type="):
        make("x", cov_type="HC0")
    with pytest.raises(TypeError, match="takes no weights"):
        make("x", freq_weights="s")
    with pytest.raises(TypeError, match="cov_type='cluster'"):
        make("x").fit(groups="set")
    with pytest.raises(TypeError, match="Newton's method"):
        make("x").fit(method="bfgs")


@every_model
def test_limits_skip_and_cross_bases(make):
    skipped = DATA.g.cat.categories[1]
    items = [
        cirls.limits("g", 0.95, 1.05, exp=True, skip=skipped),
        cirls.shape("x", "pos", "dec", along="lag"),
    ]
    results = make("g + crossbasis(x, 2, dict(df=2), time=np.arange(len(x)))", constraints=items)
    results = results.fit()
    ratios = results.effect("g", exp=True).effect
    assert ratios.drop(skipped).between(0.95 - 1e-9, 1.05 + 1e-9).all()
    assert np.isclose(ratios.to_numpy()[:, None], [0.95, 1.05]).any()
    surface = (results.contrast("x", lag="each") @ results.params).unstack().to_numpy()
    assert surface.min() > -1e-9 and np.diff(surface).max() < 1e-9
    window = results.effect("x", DATA.x.max(), lag=slice(0, 1)).effect
    assert_allclose(window, surface[-1, :2].sum(), atol=1e-9)


@every_model
def test_the_second_summary_has_the_same_intervals_and_notes(make):
    results = make("x + z", constraints="x >= 0").fit(nsim=50)
    summary = results.summary2(alpha=0.1)
    assert list(summary.tables[1].index) == list(results.params.index)
    assert_allclose(summary.tables[1].iloc[:, -2:], results.conf_int(0.1))
    assert "Constraints: " in summary.as_text()


@every_model
def test_an_offset_computed_from_a_column_is_not_that_column(make):
    whole = make("x", offset=DATA["o"]).fit()
    assert_allclose(whole.predict(DATA), whole.predict())

    doubled = 2 * DATA["o"]  # still named "o"
    results = make("x", offset=doubled).fit()
    assert_allclose(results.predict(DATA, offset=doubled), results.predict())
    results.remove_data()
    with pytest.raises(ValueError, match="offset was given as values"):
        results.predict(DATA.assign(offset=0.0))


def test_labels_computed_from_a_column_are_not_that_column():
    whole = cirls.conditional_logit("case ~ x", DATA, DATA["set"]).fit()
    assert_allclose(whole.predict(DATA), whole.predict())

    merged = DATA["set"] // 2
    matched = cirls.conditional_logit("case ~ x", DATA, merged).fit()
    assert_allclose(matched.predict(DATA, groups=merged), matched.predict())
    with pytest.raises(ValueError, match="groups were given as values"):
        matched.predict(DATA)
    cox = cirls.phreg("time ~ x", DATA, "status", strata=DATA["set"] % 2).fit()
    with pytest.raises(ValueError, match="strata were given as values"):
        cox.survival(DATA[DATA["set"] < 2], 1)


@pytest.mark.parametrize(
    ("model", "option"), [("cox", {"ties": "efron"}), ("ordinal", {"distr": "probit"})]
)
def test_a_likelihood_ratio_needs_one_kind_of_likelihood(model, option):
    make = MODELS[model]
    larger = make("x + z", **option).fit()
    smaller = make("x", **option).fit()
    assert_allclose(larger.compare_lr_test(smaller).statistic, 2 * (larger.llf - smaller.llf))
    with pytest.raises(ValueError, match="Fit both with the same"):
        larger.compare_lr_test(make("x").fit())
