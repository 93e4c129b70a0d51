"""Truncated normal draws against rejection sampling, quadrature and closed forms."""

import io
import sys

import numpy as np
import pytest
from scipy import stats

from cirls_py._inference.samplers import axes, gibbs, normal, sampling
from cirls_py._inference.samplers.sampling import sample
from cirls_py._polyhedron import Polyhedron
from cirls_py._utils import progress

from .. import regions

NSIM = 10_000
INF = np.inf


@pytest.fixture(params=["automatic", "chain"])
def draw(request, monkeypatch):
    """Sample as a user would, and again with the chain forced; every draw must be feasible."""
    if request.param == "chain":
        monkeypatch.setattr(sampling, "tilted_draws", lambda *_: None)
    return feasible_draws


def feasible_draws(region, nsim=NSIM, monitor=None):
    draws = sample(region, nsim, np.random.default_rng(0), monitor)
    assert draws.points.shape == (nsim, region.C.shape[1])
    values, rounding = draws.points @ region.C.T, 1e-14 * (1 + np.abs(draws.points).max())
    assert (values >= region.lb - rounding).all() and (values <= region.ub + rounding).all()
    return draws


def assert_same_law(draws, found, reference):
    """Compare means, covariances and quantiles, each to 4.5 Monte Carlo standard errors."""
    bound = 4.5 * np.sqrt(1 / draws.effective_size + 1 / len(reference))
    mean, sd = reference.mean(axis=0), reference.std(axis=0)
    found, reference = (found - mean) / sd, (reference - mean) / sd
    assert np.abs(found.mean(axis=0)).max() < bound
    cov = np.atleast_2d(np.cov(reference.T))
    spread = np.sqrt((reference**2).T @ reference**2 / len(reference) - cov**2)
    assert (np.abs(np.cov(found.T) - cov) < bound * spread).all()
    for level in (0.025, 0.5, 0.975):
        share = (found < np.quantile(reference, level, axis=0)).mean(axis=0)
        assert np.abs(share - level).max() < bound * np.sqrt(level * (1 - level))


SMALL = {
    "increasing": lambda: regions.increasing([0.5, 0, 1, 0.5]),
    "simplex": lambda: regions.simplex(np.array([0.6, 0.5, 0, -0.1]), 0.3),
    "S shape": lambda: regions.s_shape(np.array([0, 0.5, 2, 5, 6.5, 7])),
    "increasing and bounded": lambda: regions.increasing_and_bounded(np.zeros(3), -0.5, 1.5),
    "box": lambda: regions.whiten([[1, 0.5], [1, -0.2]], np.zeros(2), [-1, -INF], [0.2, -0.5]),
    "repeated and redundant": lambda: regions.whiten(
        [[1, 0]] * 50 + [[0, 1], [1, 1], [2, 1]], np.array([-0.5, 0.3])
    ),
    "nearly parallel": lambda: regions.whiten([[1, 0], [1, 1e-8]], np.array([-1.0, 0])),
    "300 rows": lambda: regions.convex_on_grid(4 * np.linspace(-1, 1, 6) ** 2, 300),
}


@pytest.mark.parametrize("name", SMALL)
def test_draws_match_rejection_sampling(draw, name):
    region, _ = SMALL[name]()
    reference = np.random.default_rng(1).standard_normal((400_000, region.C.shape[1]))
    for row, low, high in zip(region.C, region.lb, region.ub):
        reference = reference[(low <= reference @ row) & (reference @ row <= high)][:100_000]
    assert len(reference) > 2000
    draws = draw(region)
    assert_same_law(draws, draws.points, reference)


@pytest.mark.parametrize("levels", [10, 60])
def test_flat_levels_are_sorted_normals(draw, levels):
    region, L = regions.increasing(np.zeros(levels))
    reference = np.sort(np.random.default_rng(1).standard_normal((50_000, levels)))
    draws = draw(region, monitor=L)
    assert_same_law(draws, draws.points @ L.T, reference - reference.mean(axis=1, keepdims=True))
    assert draws.effective_size > 2000


@pytest.mark.parametrize(
    ("levels", "rise", "method"),
    [(30, 0.5, "minimax tilting"), (100, 0.5, "Gibbs sampling"), (166, 0.05, "Gibbs sampling")],
)
def test_rising_levels_match_quadrature(levels, rise, method):
    centre = rise * np.arange(levels)
    region, L = regions.increasing(centre)
    draws = feasible_draws(region, 4000, L)
    assert draws.method == method and draws.effective_size > 800
    mean, variance = regions.ordered_moments(centre, np.arange(-7, centre[-1] + 7, 0.002))
    variance -= 1 / levels  # the common level, which no row restricts
    found, bound = centre + draws.points @ L.T, 4.5 / np.sqrt(draws.effective_size)
    assert np.abs((found.mean(axis=0) - mean) / np.sqrt(variance)).max() < bound
    assert np.abs(found.var(axis=0) / variance - 1).max() < bound * np.sqrt(3)


@pytest.mark.parametrize("distance", [50, 1e4])
def test_centre_far_outside_an_orthant(draw, distance):
    rotation = stats.ortho_group.rvs(3, random_state=0)
    lb, ub = np.array([distance, -INF, distance]), np.array([INF, -distance, distance + 1e-6])
    draws = draw(Polyhedron(rotation, lb, ub))
    reference = stats.truncnorm.rvs(lb, ub, size=(40_000, 3), random_state=1)
    assert_same_law(draws, draws.points @ rotation.T, reference)


def test_centre_far_outside_a_vertex_where_200_rows_meet(draw):
    implied = np.random.default_rng(1).random((196, 4))
    region, L = regions.whiten(np.vstack([implied, np.eye(4)]), np.full(4, -50.0))
    draws = draw(region)
    reference = stats.truncnorm.rvs(50, INF, size=(40_000, 4), random_state=1)
    assert_same_law(draws, draws.points @ L.T, reference)


def test_centre_far_outside_increasing_and_bounded(draw):
    centre = np.full(8, 50.0)
    region, L = regions.increasing_and_bounded(centre, 0.0, 1.0)
    reference = np.sort(stats.truncnorm.rvs(-50, -49, size=(30_000, 8), random_state=1))
    draws = draw(region)
    assert_same_law(draws, draws.points @ L.T, reference)


def test_simplex_with_many_weights_and_no_information_is_dirichlet(draw):
    region, L = regions.simplex(np.full(40, 1 / 40), 1e3)
    draws = draw(region)
    reference = np.random.default_rng(1).dirichlet(np.ones(40), 50_000)
    assert_same_law(draws, 1 / 40 + draws.points @ L.T, reference)


def test_thin_wedge_has_a_rayleigh_length(draw):
    region, L = regions.whiten([[1, 0], [-1, 1e-7]], np.zeros(2))
    draws = draw(region)
    reference = np.random.default_rng(1).rayleigh(size=(50_000, 1))
    assert_same_law(draws, (draws.points @ L.T)[:, 1:], reference)


@pytest.mark.parametrize(("rise", "most_faces"), [(0.05, 1), (0.5, 30)])
def test_axes_cross_few_faces_and_none_that_they_do_not_list(rise, most_faces):
    A, b, _ = regions.increasing(rise * np.arange(100))[0].half_spaces()
    chosen, listed = axes.choose_axes(A, b), np.zeros((99, 99), dtype=bool)
    for axis, faces in enumerate(chosen.faces):
        listed[faces, axis] = True
    assert listed.sum(axis=0).mean() <= most_faces
    assert np.abs(A[chosen.order] @ chosen.directions)[~listed].max() < 1e-11


def test_500_non_negative_coefficients():
    centre = np.random.default_rng(1).normal(size=500)
    draws = feasible_draws(Polyhedron(np.eye(500), -centre, np.full(500, INF)), 2000)
    mean, variance = stats.truncnorm.stats(-centre, INF)
    assert np.abs((draws.points.mean(axis=0) - mean) / np.sqrt(variance / 2000)).max() < 4.5


@pytest.mark.parametrize("nsim", [1, 7, 1001])
def test_any_number_of_draws_is_reproducible(draw, nsim):
    region, _ = SMALL["simplex"]()
    first, second = draw(region, nsim), draw(region, nsim)
    np.testing.assert_array_equal(first.points, second.points)
    assert 0 < first.effective_size <= nsim


def test_no_restricted_direction():
    assert sample(Polyhedron.whole_space(0), 5, np.random.default_rng(0)).points.shape == (5, 0)


def test_reported_effective_size_is_no_more_than_the_spread_across_seeds_shows():
    region, L = regions.increasing_and_bounded(np.zeros(6), 0.0, 1.0)
    runs = [gibbs.gibbs_draws(region, 2000, np.random.default_rng(seed), L) for seed in range(40)]
    points = np.array([run[0] @ L.T for run in runs])
    for values in (points, points < np.quantile(points, 0.1, axis=(0, 1))):
        measured = values.var(axis=1).mean() / values.mean(axis=1).var(axis=0, ddof=1).mean()
        assert 0.4 < np.mean([run[1] for run in runs]) / measured < 1.3


def test_a_chain_that_cannot_mix_stops_and_warns(monkeypatch):
    monkeypatch.setattr(sampling, "tilted_draws", lambda *_: None)
    monkeypatch.setattr(gibbs, "_BUDGET", 1e6)
    across = axes.Axes(np.zeros(2), np.eye(2), np.arange(4), [slice(4), np.arange(4)], 168.0)
    monkeypatch.setattr(gibbs, "choose_axes", lambda *_: across)
    diagonals, half_width = np.array([[1, -1], [1, 1]]) / np.sqrt(2), np.array([0.01, 9])
    with pytest.warns(UserWarning, match="effective number of draws is low.*biased"):
        draws = feasible_draws(Polyhedron(diagonals, -half_width, half_width))
    assert draws.effective_size < 1000


def test_a_low_effective_size_warns(monkeypatch):
    monkeypatch.setattr(sampling, "tilted_draws", lambda *_: None)
    monkeypatch.setattr(sampling, "gibbs_draws", lambda *_: (np.zeros((NSIM, 3)), 400.0, True))
    with pytest.warns(UserWarning, match="about 400 of 10,000.*Raise nsim"):
        sample(SMALL["increasing"]()[0], NSIM, np.random.default_rng(0))


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_shown_only_on_a_terminal(draw, monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    draw(SMALL["increasing"]()[0], 100)
    assert ("Drawing coefficients" in stream.getvalue()) == terminal


def test_interval_moments():
    low, high = np.array([-INF, -1, 0, 3, -INF]), np.array([INF, 2, INF, 3.5, -6])
    np.testing.assert_allclose(
        normal.moments(low, high), stats.truncnorm.stats(low, high), rtol=1e-9, atol=1e-12
    )
    mean, variance = normal.moments(np.array([1e4, 5.0]), np.array([INF, 5 + 1e-6]))
    np.testing.assert_allclose(mean - [1e4, 5], [1e-4, 5e-7], rtol=1e-5)
    np.testing.assert_allclose(variance, [1e-8, 1e-12 / 12], rtol=1e-5)


def test_quick_work_shows_no_progress(draw, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY_SECONDS", 1e6)
    draw(SMALL["increasing"]()[0], 100)
    assert not stream.getvalue()
