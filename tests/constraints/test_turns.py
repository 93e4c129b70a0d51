"""Valleys and peaks, against a search by hand over "dec" and "inc" on ranges."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import cirls_py as cirls
from cirls_py import shape
from cirls_py.sklearn import ConstrainedGLMClassifier, ConstrainedGLMRegressor

from ..designs.cases import DATA as DESIGNS
from ..designs.test_shared import MODELS
from ..models import F, L

LEVELS = 7


def table(seed=0, n=140, depth=0.5):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.arange(n) % LEVELS, "h": rng.integers(0, 4, n)})
    data["x"] = rng.uniform(0, 10, n)
    data["z"] = data.g / 3 + rng.normal(size=n)
    eta = depth * (((data.g - 3) / 3) ** 2 + ((data.x - 4) / 5) ** 2)
    data["y"] = eta + rng.normal(size=n)
    data["count"] = rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, n))
    data["event"] = (rng.logistic(size=n) < eta - 0.3).astype(int)
    data["size"] = rng.gamma(2, np.exp(eta))
    return data


def turning_at(name, point, low, high, word="valley", **options):
    before, after = ("dec", "inc") if word == "valley" else ("inc", "dec")
    first = [shape(name, before, on=(None, point), **options)] if point > low else []
    return first + ([shape(name, after, on=(point, None), **options)] if point < high else [])


def changes_of_sign(values):
    steps = np.diff(values)
    return np.count_nonzero(np.diff(np.sign(steps[np.abs(steps) > 1e-9])))


@pytest.mark.parametrize("word", ["valley", "peak"])
@pytest.mark.parametrize(
    "formula, family, others",
    [
        ("y ~ C(g)", None, []),
        ("y ~ C(g, Sum) + z", None, ["z >= 0.2"]),
        ("count ~ C(g) + z", F.Poisson(), []),
        ("event ~ C(g)", F.Binomial(), [cirls.limits("g", -0.4, 0.4)]),
        ("size ~ C(g) + x", F.Gamma(L.Log()), []),
    ],
)
def test_a_factor_has_the_best_turning_point(word, formula, family, others):
    def fit(constraints):
        return cirls.glm(formula, table(), family=family, constraints=[constraints, others]).fit()

    by_hand = [fit(turning_at("g", k, 0, LEVELS - 1, word)) for k in range(LEVELS)]
    best = min(by_hand, key=lambda each: each.deviance)
    ours = fit(shape("g", word))
    assert ours.converged
    assert_allclose(ours.params, best.params, atol=1e-4)
    assert (
        (ours.lb - 1e-9 <= ours.Cmat @ ours.params) & (ours.Cmat @ ours.params <= ours.ub + 1e-9)
    ).all()


def test_sixty_levels_against_isotonic_regressions():
    rng = np.random.default_rng(0)
    weights = rng.uniform(1, 20, 60)
    data = pd.DataFrame({"g": range(60), "y": rng.poisson(weights) / weights, "w": weights})
    family = F.Poisson()

    def split(k):
        left = optimize.isotonic_regression(data.y[:k], weights=weights[:k], increasing=True)
        right = optimize.isotonic_regression(data.y[k:], weights=weights[k:], increasing=False)
        return family.deviance(data.y, np.r_[left.x, right.x], weights)

    model = cirls.glm(
        "y ~ C(g)", data, family=family, var_weights="w", constraints=shape("g", "peak")
    )
    assert model.fit().deviance == pytest.approx(min(map(split, range(1, 60))))


@pytest.mark.parametrize(
    "term, options",
    [
        ("bs(x, df=7)", {}),
        ("crossbasis(x, 1, argvar={'fun': 'ns', 'df': 7})", {"along": "overall"}),
    ],
)
def test_a_curve_has_the_best_turning_point(term, options):
    data = table(3)

    def fit(constraints):
        return cirls.glm(f"count ~ {term}", data, family=F.Poisson(), constraints=constraints).fit()

    ours = fit(shape("x", "valley", **options))
    assert len(ours.active_cons)
    curve = ours.contrast("x", np.linspace(data.x.min(), data.x.max(), 999)) @ ours.params
    assert changes_of_sign(curve) <= 1
    points = [ours.argmin("x")["at"], 0, 1.5, 3, 4.5, 6, 8, 10]
    by_hand = [fit(turning_at("x", at, 0.1, 9.9, **options)).deviance for at in points]
    assert ours.deviance == pytest.approx(min(by_hand), abs=1e-5)


def test_two_shapes_share_a_model():
    def fit(constraints):
        return cirls.glm("y ~ C(g) + C(h)", table(1), constraints=constraints).fit()

    pairs = itertools.product(range(LEVELS), range(4))
    by_hand = [fit([turning_at("g", j, 0, 6), turning_at("h", k, 0, 3, "peak")]) for j, k in pairs]
    ours = fit([shape("g", "valley"), shape("h", "peak")])
    assert ours.deviance == pytest.approx(min(each.deviance for each in by_hand))


def test_each_level_of_an_interacting_factor_turns_by_itself():
    data = table(n=280).assign(side=lambda d: d.h % 2)
    valley = shape("g", "valley")
    apart = [
        cirls.glm("y ~ C(g)", part, constraints=valley).fit() for _, part in data.groupby("side")
    ]
    together = cirls.glm("y ~ C(g) * C(side)", data, constraints=valley).fit()
    assert together.deviance == pytest.approx(sum(each.deviance for each in apart))

    results = cirls.glm("y ~ C(g) * x", data, constraints=valley).fit()
    for x in (0.5, 5, 9.5):
        assert changes_of_sign(results.predict(pd.DataFrame({"g": range(LEVELS), "x": x}))) <= 1


@pytest.mark.parametrize(
    "penalty", [cirls.roughness("g"), cirls.roughness("g", lam="reml"), cirls.fuse("g", lam=1.0)]
)
def test_under_a_penalty_it_is_the_best_at_that_weight(penalty):
    data = table(2)
    ours = cirls.glm("y ~ C(g)", data, constraints=shape("g", "peak"), penalty=penalty).fit()
    objective = ours._uncertainty.data.objective
    fixed = (cirls.roughness if objective.absolute is None else cirls.fuse)("g", lam=ours.lam["g"])
    by_hand = [
        cirls.glm(
            "y ~ C(g)", data, constraints=turning_at("g", k, 0, 6, "peak"), penalty=fixed
        ).fit()
        for k in range(LEVELS)
    ]
    least = min(objective.deviance(each.params.values) for each in by_hand)
    assert objective.deviance(ours.params.values) == pytest.approx(least)
    assert "turning point of g is estimated" in str(ours.summary())


def test_with_an_estimated_dispersion():
    def fit(constraints):
        family = cirls.NegativeBinomial()
        return cirls.glm("count ~ C(g)", table(), family=family, constraints=constraints).fit()

    best = max(fit(turning_at("g", k, 0, 6)).llf for k in range(LEVELS))
    assert fit(shape("g", "valley")).llf == pytest.approx(best)


def test_skipped_levels_and_ranges_stay_free():
    means = np.array([3, 1, -5, 2, 1, 4, 0])
    data = pd.DataFrame({"g": np.arange(14) % 7}).assign(y=lambda d: means[d.g] + d.index // 7)
    results = cirls.glm("y ~ C(g)", data, constraints=shape("g", "valley", skip=2, on=(0, 5))).fit()
    assert_allclose(results.fittedvalues[:7] - 0.5, [3, 1, -5, 1.5, 1.5, 4, 0], atol=1e-9)


def test_turning_points_that_other_constraints_exclude_are_passed_over():
    stated = [shape("g", "valley"), "C(g)[T.5] >= C(g)[T.6] + 0.1"]
    ours = cirls.glm("y ~ C(g)", table(), constraints=stated).fit()
    falling = cirls.glm("y ~ C(g)", table(), constraints=[shape("g", "dec"), stated[1]]).fit()
    assert_allclose(ours.params, falling.params)
    with pytest.raises(cirls.InfeasibleError):
        cirls.glm("y ~ C(g)", table(), constraints=[*stated, "C(g)[T.1] >= 1"]).fit()


def test_a_contradiction_names_what_rules_out_every_turning_point():
    bump = cirls.limits("g", lb={3: 0.5}, ub={2: 0.1, 5: 0.1})
    stated = [shape("g", "valley"), bump, "z >= 0"]
    with pytest.raises(cirls.InfeasibleError, match=r"(?s)0.5 at 3.*at 5.*g valley") as caught:
        cirls.glm("y ~ C(g) + z", table(), constraints=stated).fit()
    # The steps are rows 0 to 5. Without the limit at 5 the effect could rise from 3 on.
    assert {6, 8} <= set(caught.value.rows) and 9 not in caught.value.rows

    stated = [shape("g", "valley"), "z >= 1", "z <= 0"]
    with pytest.raises(cirls.InfeasibleError, match="Rows 6, 7 contradict"):
        cirls.glm("y ~ C(g) + z", table(), constraints=stated).fit()


def test_inference_does_not_take_the_turning_point_as_known():
    results = cirls.glm("y ~ C(g)", table(depth=0), constraints=shape("g", "valley")).fit()
    free = results.uncons()
    known = cirls.glm("y ~ C(g)", table(depth=0), Cmat=results.Cmat, lb=results.lb, ub=results.ub)
    known = known.fit()
    assert results.df_model == known.df_model + 1
    assert results.df_resid == known.df_resid - 1
    assert results.aic == pytest.approx(known.aic + 2)
    # Every turning point is plausible, so no step is known to rise or to fall.
    assert_allclose(results.bse, free.bse)
    widened = np.sort(np.column_stack([free.conf_int(), results.params]))[:, [0, 2]]
    for method in ("profile", "likelihood"):
        assert_allclose(results.conf_int(method=method), widened, atol=1e-6)
    rows = results.contrast("g").iloc[1:]
    assert results.wald_test(rows, scalar=True).pvalue == pytest.approx(
        free.wald_test(rows.values, scalar=True).pvalue
    )
    counts = results.edf(nsim=20)
    assert counts.odf == results.df_model + 1 and 3 < counts.edf < counts.udf
    assert results.test_constraints("constraints", nsim=500).pvalue > 0.05
    with pytest.raises(cirls.ConstraintError, match="cannot allow for the search"):
        results.test_constraints("equality")


def test_a_clear_valley_keeps_the_signs_of_its_sides():
    data = table(n=700, depth=0).assign(y=lambda d: d.y + np.array([2, 2, 1, 0, 1, 2, 2])[d.g])
    results = cirls.glm("y ~ C(g)", data, constraints=shape("g", "valley")).fit()
    assert results.conf_int().loc["C(g)[T.1]", 1] == 0
    assert results.argmin("g").tolist() == [3, 3, 3]
    wrong = cirls.glm("y ~ C(g)", data, constraints=shape("g", "peak")).fit()
    assert "The data contradict the constraints" in str(wrong.summary())


def test_draws_have_the_shape():
    results = cirls.glm("y ~ C(g)", table(depth=1), constraints=shape("g", "valley")).fit()
    heights = results.coef_simu(300).values @ results.contrast("g").values.T
    assert len(heights) == 300 and max(map(changes_of_sign, heights)) == 1
    assert len(set(heights.argmin(axis=1))) > 2


def test_draws_of_a_flat_effect_turn_at_binomial_points():
    # Of the orders of eight equal means that are valleys, choose(7, k) have the least at k.
    data = pd.DataFrame({"g": np.repeat(range(8), 2), "y": [-1.0, 1.0] * 8})
    results = cirls.glm("y ~ 0 + C(g)", data, constraints=shape("g", "valley")).fit()
    draws = results.coef_simu(2000).values
    assert max(map(changes_of_sign, draws)) == 1
    shares = np.bincount(draws.argmin(axis=1), minlength=8) / len(draws)
    assert_allclose(shares, stats.binom.pmf(range(8), 7, 0.5), atol=0.03)


def test_a_long_chain_of_steps_is_bisected():
    data = table(depth=0)

    def fit(constraints):
        return cirls.glm("y ~ 0 + cc(x, df=5)", data.round({"x": 1}), constraints=constraints).fit()

    ours = fit(shape("x", "valley"))
    at = ours.argmin("x")["at"]
    by_hand = [fit(turning_at("x", point, 0, 10)).deviance for point in (at, 3.5, 5, 6.5)]
    assert ours.deviance == pytest.approx(min(by_hand))


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_in_every_model(make):
    levels = list(DESIGNS.g.cat.categories)
    last = len(levels) - 1
    by_hand = []
    for k, level in enumerate(levels):
        falls = [shape("g", "dec", on=(None, level))] if k else []
        rises = [shape("g", "inc", on=(level, None))] if k < last else []
        by_hand.append(make("g + x", constraints=falls + rises).fit().llf)
    ours = make("g + x", constraints=shape("g", "valley")).fit()
    assert ours.llf == pytest.approx(max(by_hand))
    assert ours.effect("g", ref="min").effect.min() == pytest.approx(0)


def test_saving_and_the_estimators():
    data = table(depth=1)
    valley = shape("g", "valley")
    results = cirls.glm("y ~ C(g)", data, constraints=valley).fit()
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.model.fit().params, results.params)
    loaded.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(loaded)).conf_int(), results.conf_int())

    by_formula = ConstrainedGLMRegressor("C(g)", constraints=valley).fit(data, data.y)
    assert_allclose(by_formula.predict(data), results.fittedvalues)
    columns = pd.get_dummies(data.g, prefix="g", drop_first=True, dtype=float)
    block = ConstrainedGLMClassifier(constraints=shape(list(columns), "peak"))
    assert changes_of_sign(block.fit(columns, data.event).coef_) <= 1


@pytest.mark.parametrize(
    "formula, item, message",
    [
        ("y ~ x", shape("x", "valley"), "cannot turn"),
        ("y ~ C(event)", shape("event", "peak"), "at least 3 levels"),
        ("y ~ crossbasis(x, 2)", shape("x", "peak", along="exposure"), "along='overall'"),
        ("y ~ bs(x, df=9) * C(g)", shape("x", "valley"), "the limit is 1,000,000"),
    ],
)
def test_what_cannot_be_taken(formula, item, message):
    with pytest.raises(cirls.ConstraintError, match=message):
        cirls.glm(formula, table(), constraints=item)


def test_other_ways_of_fitting_do_not_ignore_the_shape():
    with pytest.raises(NotImplementedError, match="under constraints"):
        cirls.glm("y ~ C(g)", table(), constraints=shape("g", "valley")).fit_regularized()
