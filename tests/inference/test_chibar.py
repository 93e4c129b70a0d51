"""Binding ranks and chi-bar-square laws against isotonic regression and closed forms."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import isotonic_regression

from cirls_py._inference import chibar
from cirls_py._inference.chibar import binding_ranks, chibar_weights, mixture_tail
from cirls_py._polyhedron import Polyhedron

from .. import regions


def pooled(levels):
    return np.array([np.diff(isotonic_regression(row).x) == 0 for row in levels])


@pytest.mark.parametrize(("levels", "rise"), [(5, 0), (12, 1), (60, 0), (150, 0.05), (150, 1)])
def test_ranks_and_frequencies_match_isotonic_regression(levels, rise):
    centre = rise * np.arange(levels)
    region, L = regions.increasing(centre)
    points = np.random.default_rng(0).standard_normal((300, levels - 1))
    ranks, binds = binding_ranks(region, points)
    ties = pooled(centre + points @ L.T)
    np.testing.assert_array_equal(ranks, ties.sum(axis=1))
    np.testing.assert_array_equal(binds, ties)


@pytest.mark.parametrize("nnls_dimension", [0, 120])
def test_dependent_rows_count_once_in_the_rank_and_each_in_the_frequency(
    monkeypatch, nnls_dimension
):
    monkeypatch.setattr(chibar, "_NNLS_DIMENSION", nnls_dimension)
    region, L = regions.increasing_and_bounded(np.zeros(6), -0.5, 0.5)
    points = np.random.default_rng(0).standard_normal((300, 6))
    fits = np.clip([isotonic_regression(row).x for row in points @ L.T], -0.5, 0.5)
    ranks, binds = binding_ranks(region, points)
    np.testing.assert_array_equal(ranks, [6 - len(set(fit) - {-0.5, 0.5}) for fit in fits])
    np.testing.assert_array_equal(binds, np.c_[np.diff(fits) == 0, abs(fits) == 0.5])


def test_two_sided_independent_rows():
    points = np.random.default_rng(0).standard_normal((5000, 4))
    ranks, binds = binding_ranks(Polyhedron(np.eye(4), -np.ones(4), np.ones(4)), points)
    np.testing.assert_array_equal(ranks, (abs(points) > 1).sum(axis=1))
    np.testing.assert_array_equal(binds, abs(points) > 1)


def test_five_flat_levels():
    cone, _ = regions.increasing(np.zeros(5))
    rng = np.random.default_rng(0)
    expected = np.array([24, 50, 35, 10, 1]) / 120
    error = chibar_weights(cone, 40_000, rng) - expected
    assert (np.abs(error) < 4 * np.sqrt(expected * (1 - expected) / 40_000)).all()
    ranks, _ = binding_ranks(cone, rng.standard_normal((40_000, 4)))
    assert 5 - ranks.mean() == pytest.approx(137 / 60, abs=4 * ranks.std() / 200)


@pytest.mark.parametrize("stirling", [[1, 1], [2, 3, 1], [6, 11, 6, 1]])
def test_closed_forms(stirling):
    cone, _ = regions.increasing(np.zeros(len(stirling)))
    for signed in (cone, Polyhedron(-cone.C, -cone.ub, -cone.lb)):
        weights = chibar_weights(signed, 1, np.random.default_rng(0))
        np.testing.assert_allclose(weights, np.divide(stirling, sum(stirling)))


def test_redundant_rows_leave_the_weights_alone():
    cone, _ = regions.whiten([[1, 0], [0, 1], [1, 1], [1, 0]], np.zeros(2))
    weights = chibar_weights(cone, 10_000, np.random.default_rng(0))
    np.testing.assert_allclose(weights, [0.25, 0.5, 0.25], atol=0.015)


@pytest.mark.parametrize("df", [None, 5])
def test_mixture_tail_matches_simulated_statistics(df):
    rng = np.random.default_rng(0)
    statistics = (np.maximum(rng.standard_normal((200_000, 3)), 0) ** 2).sum(axis=1)
    if df:
        statistics /= rng.chisquare(df, len(statistics)) / df
    weights = np.array([1, 3, 3, 1]) / 8
    for value in (0.5, 6.0):
        expected = (statistics >= value).mean()
        assert mixture_tail(value, weights, df) == pytest.approx(expected, abs=0.004)
    assert mixture_tail(0.0, weights, df) == 1
    assert mixture_tail(np.inf, weights, df) == 0


def test_one_row_gives_the_one_sided_t_test():
    assert mixture_tail(4.0, np.array([0.5, 0.5]), 9) == pytest.approx(stats.t.sf(2, 9))
