"""Profile tests and intervals against closed forms and a direct reading of their definition."""

import numpy as np
import pytest
from quadprog import solve_qp
from scipy import stats
from scipy.optimize import linprog, nnls

from cirls_py._inference.intervals import quadratic
from cirls_py._inference.intervals.quadratic import QuadraticProfile
from cirls_py._inference.intervals.reference import Reference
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

    def statistic(self, a, free, value):
        return self.joint_test(a[None], np.array([[free]]), np.array([value]))


def half_line(estimate):
    """One non-negative coefficient with this unconstrained estimate and unit standard error."""
    return Polyhedron(np.eye(1), -estimate * ONE, INF * ONE)


def by_definition(region, rows, values):
    """Return T and k from two quadprog fits; `rows` may have further, unrestricted columns."""
    A, b, _ = region.half_spaces()
    A = np.pad(A, ((0, 0), (0, rows.shape[1] - A.shape[1])))

    def fit(equations, targets):
        C, bound = np.vstack([equations, A]), np.r_[targets, b - 1e-12]
        x = solve_qp(np.eye(C.shape[1]), np.zeros(C.shape[1]), C.T, bound, len(targets))[0]
        binding = C[C @ x - bound < 1e-9]
        return x @ x, np.linalg.matrix_rank(binding, tol=1e-8) if len(binding) else 0

    first = fit(rows[:0], [])
    try:
        second = fit(rows, values)
    except ValueError:
        return INF, None
    return second[0] - first[0], max(1, second[1] - first[1])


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
def test_statistic_and_degrees_follow_the_definition(kind):
    for rng, region, a, free in problems(kind, 20):
        profile = Profile(region)
        for value in profile.estimate(a) + 2 * np.linalg.norm(a) * rng.normal(size=5):
            statistic, k = by_definition(region, np.r_[a, free][None], [value])
            found = profile.statistic(a, free, value)
            assert found[0] == pytest.approx(statistic, rel=1e-6, abs=1e-7)
            assert statistic == INF or found[1] == k


def feasible_range(region, a, free):
    A, b, _ = region.half_spaces()
    ends = [linprog(side * a, -A, -b, bounds=(None, None)) for side in (1, -1)]
    return [s * end.fun if end.success and not free else -s * INF for s, end in zip((1, -1), ends)]


@pytest.mark.parametrize("kind", KINDS)
def test_interval_is_the_hull_of_the_values_that_the_test_and_the_cut_accept(kind):
    for _, region, a, free in problems(kind, 6):
        profile, se = Profile(region), np.hypot(np.linalg.norm(a), free)
        ends, limits = feasible_range(region, a, free), profile.interval(a, free, 0.05)
        estimate, centre, first = profile.estimate(a), np.clip(0, *ends), profile.first
        rejected = first.rank and stats.chi2.sf(first.x @ first.x, first.rank) < 0.01

        def accepted(value):
            statistic, k = by_definition(region, np.r_[a, free][None], [value])  # noqa: B023
            tail = 0.00025 if np.isclose(ends, value, 0, 1e-11).any() else 0.0125  # noqa: B023
            inside = abs(value - centre) <= (stats.norm.isf(tail) + 1e-9) * se  # noqa: B023
            return (
                statistic < INF
                and statistic <= stats.chi2.isf(0.05, k) + 1e-6
                and (inside or rejected)  # noqa: B023
            )

        assert limits[0] <= estimate <= limits[1]
        for limit, end, side in zip(limits, ends, (-1, 1)):
            assert limit == pytest.approx(estimate) or accepted(limit)
            assert not any(map(accepted, limit + side * se * np.geomspace(1e-5, 4, 40)))
            assert np.isinf(end) or limit == pytest.approx(end) or not accepted(end)


@pytest.mark.parametrize("df", [None, 7])
@pytest.mark.parametrize("kind", KINDS)
def test_p_value_is_the_least_alpha_whose_interval_excludes_the_value(kind, df):
    for rng, region, a, free in problems(kind, 8):
        profile, se = Profile(region, df), np.hypot(np.linalg.norm(a), free)
        for value in profile.estimate(a) + se * rng.normal(size=4):
            p = profile.pvalue(a, free, value)
            for alpha in [0.05, p * (1 - 1e-6), p * (1 + 1e-6)] if p > 1e-8 else [0.05]:
                low, high = profile.interval(a, free, min(alpha, 1 - 1e-9))
                assert (low <= value <= high) == (p > alpha)


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_of_paths_gives_what_each_gives_alone(kind, monkeypatch):
    rng = np.random.default_rng(1)
    region, L = KINDS[kind](rng)
    tied, free = rng.normal(size=(60, len(L))) ** 3 @ L, rng.exponential(size=60)
    profile = Profile(region)
    values = tied @ profile.first.x + rng.normal(size=60) * 2 * np.linalg.norm(tied, axis=1)
    together = profile.intervals(tied, free, 0.03), profile.deviates(tied, free, values)
    if kind in ("increasing", "bounded", "simplex"):
        monkeypatch.setattr(Profile, "_reach", None)  # none is handed back
        profile.intervals(tied, free + 0.1 * np.abs(tied).max(), 0.03)
        monkeypatch.undo()
    monkeypatch.setattr(quadratic, "_FEWEST_IN_BATCH", INF)
    np.testing.assert_allclose(together[0], profile.intervals(tied, free, 0.03), 1e-8, 1e-9)
    np.testing.assert_allclose(together[1], profile.deviates(tied, free, values), 1e-8, 1e-9)


def test_a_deviate_goes_on_where_its_p_value_underflows():
    # On two degrees of freedom the p-value is exp(-T / 2).
    for statistic in (10.0, 1300.0, 1500.0, 1e6):
        z = Reference().deviate(statistic, 2)
        assert np.log(2) + stats.norm.logsf(z) == pytest.approx(-statistic / 2)


def test_interval_spans_a_gap_in_the_accepted_values():
    # Pulled down, the first coefficient drags the second onto its bound at T = 2.1^2, which one
    # degree of freedom rejects and two accept.
    region = Polyhedron(np.array([[0.6, 0.8], [0, 1]]), np.array([-1.26, -9]), np.full(2, INF))
    profile, a = Profile(region), np.array([1.0, 0])
    assert profile.statistic(a, 0, -2.0) == pytest.approx((4, 1))
    assert profile.pvalue(a, 0, -2.0) == pytest.approx(4 * stats.norm.sf(2.1))
    low, high = profile.interval(a, 0, 0.05)
    assert low == pytest.approx(stats.norm.ppf(0.0125))
    assert high == pytest.approx(stats.norm.isf(0.025))


def test_an_end_of_the_range_is_accepted_on_its_own():
    # Both rows reach their bounds at once, so only the end itself has two degrees of freedom.
    profile = Profile(Polyhedron(np.eye(2), np.full(2, -1.6), np.full(2, INF)))
    assert profile.statistic(np.ones(2), 0, -3.199)[1] == 1
    assert profile.pvalue(np.ones(2), 0, -3.2) == pytest.approx(np.exp(-2.56))
    assert profile.interval(np.ones(2), 0, 0.05)[0] == pytest.approx(-3.2)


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
    profile, flat = Profile(region), (((centre - 15) ** 2).sum(), 299)
    assert profile.deviate(L[-1] - L[0], 0, -30.0) == pytest.approx(
        Reference().deviate(*flat), 1e-9
    )
    assert profile.joint_test(L[-1:] - L[:1], np.zeros((1, 0)), -30 * ONE)[:2] == pytest.approx(
        flat
    )


@pytest.mark.parametrize("level", [0, 2, 4])
def test_a_centre_at_the_vertex_of_300_nearly_parallel_rows(level):
    region, L = regions.convex_on_grid(np.zeros(9), 300)
    profile, a = Profile(region), np.r_[L[level], 0.1]
    for side in (-1, 1):
        # By Moreau's decomposition, T is value^2 over the squared projection of a on the cone.
        projection = nnls(np.pad(region.C, ((0, 0), (0, 1))).T, -side * a)[1]
        end = profile.interval(a[:-1], a[-1], 0.05)[(side + 1) // 2]
        statistic, _ = profile.statistic(a[:-1], a[-1], end)
        pvalue = profile.pvalue(a[:-1], a[-1], end)
        assert (statistic, pvalue) == pytest.approx(((end / projection) ** 2, 0.05), rel=1e-6)


def test_joint_test_with_dependent_rows():
    for rng, region, _, _ in problems("increasing", 10):
        rows = rng.normal(size=(3, 13))
        values = rows @ np.r_[np.linalg.solve(region.C, region.lb + rng.random(11) / 9), 1, -1]
        statistic, k = by_definition(region, rows, values)
        rows, values = np.vstack([rows, rows[0] - rows[1]]), np.r_[values, values[0] - values[1]]
        profile = Profile(region, df=20)
        expected = statistic, k
        assert profile.joint_test(rows[:, :11], rows[:, 11:], values) == pytest.approx(expected)
        values[-1] += 1
        assert profile.joint_test(rows[:, :11], rows[:, 11:], values)[0] == INF
