"""Profile tests and intervals against closed forms and a direct reading of their definition."""

import numpy as np
import pytest
from quadprog import solve_qp
from scipy import stats
from scipy.optimize import nnls

from cirls_py._inference.intervals.profile import Profile
from cirls_py._polyhedron import Polyhedron

from .. import regions

INF = np.inf
ONE = np.ones(1)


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
            single = profile.test(a, free, value)
            joint = profile.joint_test(a[None], np.array([[free]]), np.array([value]))
            for found in (single, joint):
                if statistic == INF:
                    assert found[::2] == (INF, 0)
                else:
                    expected = statistic, k, stats.chi2.sf(statistic, k)
                    assert found == pytest.approx(expected, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_interval_is_the_hull_of_the_accepted_values(kind):
    for _, region, a, free in problems(kind, 6):
        profile, se = Profile(region), np.hypot(np.linalg.norm(a), free)
        low, high = profile.interval(a, free, 0.05)
        assert low <= profile.estimate(a) <= high
        for end, side in ((low, -1), (high, 1)):
            assert profile.test(a, free, end)[2] >= 0.05 - 1e-9
            for value in end + side * se * np.geomspace(1e-5, 4, 60):
                statistic, k = by_definition(region, np.r_[a, free][None], [value])
                assert statistic == INF or statistic > stats.chi2.isf(0.05, k)


def test_interval_spans_a_gap_in_the_accepted_values():
    # Pulled down, the first coefficient drags the second onto its bound at T = 2.1^2, which one
    # degree of freedom rejects and two accept.
    region = Polyhedron(np.array([[0.6, 0.8], [0, 1]]), np.array([-1.26, -9]), np.full(2, INF))
    profile, a = Profile(region), np.array([1.0, 0])
    assert profile.test(a, 0, -2.0)[2] < 0.05 < profile.test(a, 0, -2.2)[2]
    low, high = profile.interval(a, 0, 0.05)
    assert low**2 + ((-1.26 - 0.6 * low) / 0.8) ** 2 == pytest.approx(stats.chi2.isf(0.05, 2))
    assert high == pytest.approx(stats.norm.isf(0.025))


def test_an_end_of_the_range_is_accepted_on_its_own():
    # Both rows reach their bounds at once, so only the end itself has two degrees of freedom.
    profile = Profile(Polyhedron(np.eye(2), np.full(2, -1.6), np.full(2, INF)))
    assert profile.test(np.ones(2), 0, -3.199)[2] < 0.05
    assert profile.test(np.ones(2), 0, -3.2) == pytest.approx((5.12, 2, np.exp(-2.56)))
    assert profile.interval(np.ones(2), 0, 0.05)[0] == pytest.approx(-3.2)


@pytest.mark.parametrize("df", [None, 7])
@pytest.mark.parametrize(("size", "free"), [(1, 0), (1e-9, 2e-9), (0, 3)])
def test_far_from_every_constraint_it_is_wald(df, size, free):
    region, L = regions.increasing(100.0 * np.arange(5))
    profile, a, law = Profile(region, df), size * L[1], stats.t(df) if df else stats.norm
    se = np.hypot(np.linalg.norm(a), free)
    half = law.isf(0.05) * se
    np.testing.assert_allclose(profile.interval(a, free, 0.1), (-half, half), rtol=1e-9)
    np.testing.assert_allclose(profile.test(a, free, 2 * se), (4, 1, 2 * law.sf(2)), rtol=1e-9)


def test_with_no_rows_it_is_wald():
    profile, a = Profile(Polyhedron.whole_space(0)), np.zeros(0)
    assert profile.interval(a, 2.0, 0.05)[1] == pytest.approx(2 * stats.norm.isf(0.025))
    assert profile.test(a, 2.0, -3.0)[:2] == pytest.approx((2.25, 1))
    assert profile.joint_test(np.zeros((2, 0)), np.eye(2), np.ones(2))[:2] == pytest.approx((2, 2))


@pytest.mark.parametrize("estimate", [-1e4, -50, -1, 0, 1, 3])
def test_non_negative_coefficient(estimate):
    profile, critical = Profile(half_line(estimate)), stats.chi2.isf(0.05, 1)
    expected = max(-estimate, -np.sqrt(critical)), np.sqrt(min(estimate, 0) ** 2 + critical)
    np.testing.assert_allclose(profile.interval(ONE, 0, 0.05), expected, rtol=1e-12, atol=1e-12)
    assert profile.test(ONE, 0, -estimate)[:2] == pytest.approx((max(estimate, 0) ** 2, 1))
    assert profile.test(ONE, 0, -estimate - 1e-5)[::2] == (INF, 0)


def test_a_thin_slab_is_its_own_interval():
    profile = Profile(Polyhedron(np.eye(1), 50 * ONE, (50 + 1e-6) * ONE))
    np.testing.assert_allclose(profile.interval(ONE, 0, 0.05), (50, 50 + 1e-6), rtol=1e-14)


def test_a_long_path_keeps_its_accuracy():
    centre = np.linspace(0, 30, 300)
    region, L = regions.increasing(centre)
    profile, flat = Profile(region), (((centre - 15) ** 2).sum(), 299)
    assert profile.test(L[-1] - L[0], 0, -30.0)[:2] == pytest.approx(flat, rel=1e-9)
    assert profile.joint_test(L[-1:] - L[:1], np.zeros((1, 0)), -30 * ONE)[:2] == pytest.approx(
        flat
    )


@pytest.mark.parametrize("level", [0, 2, 4])
def test_a_centre_at_the_vertex_of_300_nearly_parallel_rows(level):
    region, L = regions.convex_on_grid(np.zeros(9), 300)
    profile, a = Profile(region), np.r_[L[level], 0.1]
    for side, end in zip((-1, 1), profile.interval(a[:-1], a[-1], 0.05)):
        # By Moreau's decomposition, T is value^2 over the squared projection of a on the cone.
        projection = nnls(np.pad(region.C, ((0, 0), (0, 1))).T, -side * a)[1]
        statistic, _, pvalue = profile.test(a[:-1], a[-1], end)
        assert (statistic, pvalue) == pytest.approx(((end / projection) ** 2, 0.05), rel=1e-6)


def test_joint_test_with_dependent_rows():
    for rng, region, _, _ in problems("increasing", 10):
        rows = rng.normal(size=(3, 13))
        values = rows @ np.r_[np.linalg.solve(region.C, region.lb + rng.random(11) / 9), 1, -1]
        statistic, k = by_definition(region, rows, values)
        rows, values = np.vstack([rows, rows[0] - rows[1]]), np.r_[values, values[0] - values[1]]
        profile = Profile(region, df=20)
        expected = statistic, k, stats.f.sf(statistic / k, k, 20)
        assert profile.joint_test(rows[:, :11], rows[:, 11:], values) == pytest.approx(expected)
        values[-1] += 1
        assert profile.joint_test(rows[:, :11], rows[:, 11:], values)[::2] == (INF, 0)
