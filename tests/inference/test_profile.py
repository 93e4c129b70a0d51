"""Profile tests and intervals against closed forms and a direct reading of their definition."""

import numpy as np
import pytest
from quadprog import solve_qp
from scipy import stats
from scipy.optimize import linprog, nnls

from cirls_py._inference.intervals import quadratic
from cirls_py._inference.intervals.quadratic import QuadraticProfile
from cirls_py._inference.intervals.reference import Reference, extreme_deviate
from cirls_py._polyhedron import Polyhedron

from .. import regions

INF = np.inf
ONE = np.ones(1)


class Profile(QuadraticProfile):
    """One functional at a time, with p-values."""

    def __init__(self, region, df=None):
        super().__init__(region, Reference(df))

    def estimate(self, a):
        return a @ self.first.x

    def interval(self, a, free, alpha):
        return self.intervals(a[None], np.array([free]), alpha)[0]

    def deviate(self, a, free, value):
        return self.deviates(a[None], np.array([free]), np.array([value]))[0]

    def pvalue(self, a, free, value):
        return self.reference.pvalue(self.deviate(a, free, value))


def half_line(estimate):
    """One non-negative coefficient with this unconstrained estimate and unit standard error."""
    return Polyhedron(np.eye(1), -estimate * ONE, INF * ONE)


def by_definition(region, rows, values):
    """Return the p-values on len(rows) degrees of freedom, on k, and unconstrained, by quadprog.

    `rows` may have further, unrestricted columns. The last figure is the cap's allowance.
    """
    A, b, _ = region.half_spaces()
    A = np.pad(A, ((0, 0), (0, rows.shape[1] - A.shape[1])))

    def fit(equations, targets):
        C, bound = np.vstack([equations, A]), np.r_[targets, b - 1e-12]
        solution = solve_qp(np.eye(C.shape[1]), np.zeros(C.shape[1]), C.T, bound, len(targets))
        return solution[0], np.minimum(solution[4][len(targets) :] / 0.5, 1).sum()

    def wald(gap):
        return gap @ np.linalg.solve(rows @ rows.T, gap)

    first, first_count = fit(rows[:0], [])
    try:
        second, second_count = fit(rows, values)
    except ValueError:
        return 0.0, 0.0, 0.0, 1.0
    statistic = second @ second - first @ first
    k = max(len(rows) + second_count - first_count, 1e-3)
    steepness = statistic / wald(values - rows @ first)
    # A single value between the two estimates is no evidence for the unconstrained test.
    between = len(rows) == 1 and values @ (values - rows @ first) < 0
    unconstrained = 1.0 if between else stats.chi2.sf(wald(values), len(rows))
    allowance = np.clip(steepness**2, 1, 4)
    return *stats.chi2.sf(statistic, [len(rows), k]), unconstrained, allowance


KINDS = {
    "increasing": lambda rng: regions.increasing(rng.normal(size=12)),
    "tied levels": lambda rng: regions.increasing(rng.integers(0, 3, size=8)),
    "bounded": lambda rng: regions.increasing_and_bounded(rng.normal(size=6), -1.0, 1.0),
    "tied table": lambda rng: regions.increasing_on_a_table(rng.integers(0, 3, size=(3, 3))),
    "simplex": lambda rng: regions.simplex(rng.dirichlet(np.ones(6)) * 2 - 1 / 6, 0.2),
    "S shape": lambda rng: regions.s_shape(np.arange(8) + rng.normal(size=8)),
    "grid": lambda rng: regions.convex_on_grid(rng.normal(size=7), 40),
    "repeated": lambda rng: regions.whiten(np.tile(rng.normal(size=(4, 4)), (2, 1)), np.ones(4)),
    "random": lambda rng: regions.whiten(
        rng.normal(size=(12, 5)), rng.normal(size=5), -rng.random(12), 3 * rng.random(12)
    ),
}


def problems(kind, count):
    rng = np.random.default_rng(0)
    for index in range(count):
        region, L = KINDS[kind](rng)
        yield rng, region, L[rng.integers(len(L))], 0.3 * (index % 2)


@pytest.mark.parametrize("kind", KINDS)
def test_p_values_follow_the_definition(kind):
    same = []
    for rng, region, a, free in problems(kind, 6):
        profile = Profile(region)
        reach = rng.choice([-4, 4]) * np.hypot(np.linalg.norm(a), free)
        values = profile.estimate(a) + reach * np.linspace(0.02, 1, 20)
        row = np.r_[a, free][None]
        plain, on_k, unconstrained, allowance = np.transpose(
            [by_definition(region, row, value) for value in values[:, None]]
        )
        deviates = profile.deviates(np.tile(a, (20, 1)), np.full(20, free), values)
        found = 2 * stats.norm.sf(deviates)
        assert (np.diff(found) <= 1e-12).all()
        assert (found >= plain * (1 - 1e-6)).all()
        assert (found <= np.maximum(plain, 4 * unconstrained) * (1 + 1e-6)).all()
        pointwise = np.maximum(plain, np.minimum(on_k, allowance * unconstrained))
        same.extend(np.isclose(found, pointwise, 1e-5, 0))
    # The rest lie where the pointwise p-value rises, or where multipliers are not unique.
    assert np.mean(same) >= 2 / 3


def feasible_range(region, a, free):
    A, b, _ = region.half_spaces()
    ends = [linprog(side * a, -A, -b, bounds=(None, None)) for side in (1, -1)]
    return [s * end.fun if end.success and not free else -s * INF for s, end in zip((1, -1), ends)]


@pytest.mark.parametrize("kind", KINDS)
def test_interval_holds_the_estimate_and_only_feasible_values(kind):
    for _, region, a, free in problems(kind, 6):
        profile = Profile(region)
        lowest, highest = feasible_range(region, a, free)
        low, high = profile.interval(a, free, 0.05)
        assert lowest - 1e-9 <= low <= profile.estimate(a) <= high <= highest + 1e-9


@pytest.mark.parametrize("df", [None, 7])
@pytest.mark.parametrize("kind", KINDS)
def test_p_value_is_the_least_alpha_whose_interval_excludes_the_value(kind, df):
    for rng, region, a, free in problems(kind, 8):
        profile, se = Profile(region, df), np.hypot(np.linalg.norm(a), free)
        for value in profile.estimate(a) + se * rng.normal(size=4):
            p = profile.pvalue(a, free, value)
            for alpha in [0.05, p * (1 - 1e-6), p * (1 + 1e-6)] if 1e-8 < p < 0.5 else [0.05]:
                low, high = profile.interval(a, free, alpha)
                assert (low <= value <= high) == (p > alpha)


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_of_paths_gives_what_each_gives_alone(kind, monkeypatch):
    rng = np.random.default_rng(1)
    region, L = KINDS[kind](rng)
    tied, free = rng.normal(size=(60, len(L))) ** 3 @ L, rng.exponential(size=60)
    profile = Profile(region)
    values = tied @ profile.first.x + rng.normal(size=60) * 2 * np.linalg.norm(tied, axis=1)
    together = profile.intervals(tied, free, 0.03), profile.deviates(tied, free, values)
    if kind in ("increasing", "simplex"):
        monkeypatch.setattr(quadratic, "Path", None)  # none is handed back
        profile.intervals(tied, free + 0.1 * np.abs(tied).max(), 0.03)
        monkeypatch.undo()
    monkeypatch.setattr(quadratic, "_FEWEST_IN_BATCH", INF)
    np.testing.assert_allclose(together[0], profile.intervals(tied, free, 0.03), 1e-8, 1e-9)
    np.testing.assert_allclose(together[1], profile.deviates(tied, free, values), 1e-8, 1e-9)


def test_a_deviate_goes_on_where_its_p_value_underflows():
    # On two degrees of freedom the p-value is exp(-T / 2).
    for statistic in (1300.0, 1500.0, 1e6):
        z = extreme_deviate(statistic, 2)
        assert np.log(2) + stats.norm.logsf(z) == pytest.approx(-statistic / 2)


def test_p_value_is_continuous_at_a_breakpoint_and_at_the_end_of_the_range():
    profile = Profile(Polyhedron(np.eye(2), np.array([-0.3, -2.0]), np.full(2, INF)))
    for value in (-0.6, -2.3):
        pvalues = [profile.pvalue(np.ones(2), 0, value + gap) for gap in (1e-6, 0)]
        assert pvalues[0] == pytest.approx(pvalues[1], 1e-4)
    assert profile.pvalue(np.ones(2), 0, -2.3001) == 0


def test_p_value_is_continuous_in_the_data():
    start, end = np.random.default_rng(2).normal(size=(2, 6))
    pvalues = []
    for share in np.linspace(0, 1, 200):
        centre = start + share * (end - start)
        region, L = regions.increasing(centre)
        pvalues.append(Profile(region).pvalue(L[3], 0.0, 1.0 - centre[3]))
    assert np.abs(np.diff(np.log(pvalues))).max() < 0.05


@pytest.mark.parametrize("df", [None, 7])
@pytest.mark.parametrize(("size", "free"), [(1, 0), (1e-9, 2e-9), (0, 3)])
def test_far_from_every_constraint_it_is_wald(df, size, free):
    region, L = regions.increasing(100.0 * np.arange(5))
    profile, a, law = Profile(region, df), size * L[1], stats.t(df) if df else stats.norm
    se = np.hypot(np.linalg.norm(a), free)
    half = law.isf(0.05) * se
    np.testing.assert_allclose(profile.interval(a, free, 0.1), (-half, half), rtol=1e-9)
    np.testing.assert_allclose(profile.pvalue(a, free, 2 * se), 2 * law.sf(2), rtol=1e-9)


def test_with_no_rows_it_is_wald():
    profile, a = Profile(Polyhedron.whole_space(0)), np.zeros(0)
    assert profile.interval(a, 2.0, 0.05)[1] == pytest.approx(2 * stats.norm.isf(0.025))
    assert profile.deviate(a, 2.0, -3.0) == pytest.approx(1.5)
    assert profile.joint_test(np.zeros((2, 0)), np.eye(2), np.ones(2))[:2] == pytest.approx((2, 2))


@pytest.mark.parametrize("estimate", [-1e4, -50, -1, 0, 1, 3])
def test_non_negative_coefficient(estimate):
    profile, critical = Profile(half_line(estimate)), stats.chi2.isf(0.05, 1)
    expected = max(-estimate, -np.sqrt(critical)), np.sqrt(min(estimate, 0) ** 2 + critical)
    np.testing.assert_allclose(profile.interval(ONE, 0, 0.05), expected, rtol=1e-12, atol=1e-12)
    assert profile.deviate(ONE, 0, -estimate) == pytest.approx(max(estimate, 0))
    assert profile.deviate(ONE, 0, -estimate - 1e-5) == INF


def test_a_thin_slab_is_its_own_interval():
    profile = Profile(Polyhedron(np.eye(1), 50 * ONE, (50 + 1e-6) * ONE))
    np.testing.assert_allclose(profile.interval(ONE, 0, 0.05), (50, 50 + 1e-6), rtol=1e-14)


def test_a_long_path_keeps_its_accuracy():
    centre = np.linspace(0, 30, 300)
    region, L = regions.increasing(centre)
    found = Profile(region).deviate(L[-1] - L[0], 0, -30.0)
    pressure = np.cumsum(15 - centre)[:-1]
    k = 1 + np.minimum(2**0.5 * (pressure.max() - pressure) / 0.5, 1).sum()
    assert found == pytest.approx(extreme_deviate(((centre - 15) ** 2).sum(), k), 1e-9)


@pytest.mark.parametrize("level", [0, 2, 4])
def test_a_centre_at_the_vertex_of_300_nearly_parallel_rows(level):
    region, L = regions.convex_on_grid(np.zeros(9), 300)
    profile, a = Profile(region), np.r_[L[level], 0.1]
    for side in (-1, 1):
        # By Moreau's decomposition, T is value^2 over the squared projection of a on the cone.
        projection = nnls(np.pad(region.C, ((0, 0), (0, 1))).T, -side * a)[1]
        end = profile.interval(a[:-1], a[-1], 0.05)[(side + 1) // 2]
        assert profile.pvalue(a[:-1], a[-1], end) == pytest.approx(0.05, rel=1e-6)
        assert 1 - 1e-6 < (end / projection) ** 2 / stats.chi2.isf(0.05, 1) < 4.1


def test_joint_test_with_dependent_rows():
    for rng, region, _, _ in problems("increasing", 10):
        rows = rng.normal(size=(3, 13))
        values = rows @ np.r_[np.linalg.solve(region.C, region.lb + rng.random(11) / 9), 1, -1]
        plain, on_k, unconstrained, allowance = by_definition(region, rows, values)
        rows, values = np.vstack([rows, rows[0] - rows[1]]), np.r_[values, values[0] - values[1]]
        profile = Profile(region)
        statistic, df = profile.joint_test(rows[:, :11], rows[:, 11:], values)
        found = stats.chi2.sf(statistic, 3)
        assert df == 3
        if on_k > plain:
            assert found == pytest.approx(max(plain, min(on_k, allowance * unconstrained)))
        else:
            assert on_k * (1 - 1e-6) <= found <= plain * (1 + 1e-6)
        values[-1] += 1
        assert profile.joint_test(rows[:, :11], rows[:, 11:], values)[0] == INF
