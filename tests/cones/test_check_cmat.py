import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.optimize import linprog, nnls

import cirls_py as cirls

from ..shapes import differences, increasing_convex, s_shape

INF = np.inf


def extreme(direction, C, lb, ub):
    """Minimise ``direction @ x`` by SciPy's linear programming; None if the set is empty."""
    A, b = np.vstack([-C, C]), np.concatenate([-lb, ub])
    rows = {"A_ub": A[b < INF], "b_ub": b[b < INF], "bounds": (None, None)}
    found = linprog(direction, **rows)
    if found.status == 0:
        return found.fun
    return -INF if linprog(0 * direction, **rows).status == 0 else None


def implied(row, low, high, *others):
    return (low == -INF or extreme(row, *others) >= low - 1e-7) and (
        high == INF or -extreme(-row, *others) <= high + 1e-7
    )


def degenerate_rows(seed):
    """Small integers, so that duplicates, ties and hidden equalities are common."""
    rng = np.random.default_rng(seed)
    count, width = rng.integers(2, 13), rng.integers(1, 6)
    C = rng.integers(-2, 3, (count, width)) * (rng.random((count, width)) < 0.7) * 1.0
    value = C @ rng.integers(-2, 3, width) * (seed % 3 > 0)
    lb = value - rng.choice([0, 0, 0, 1, 2, INF], count)
    ub = value + rng.choice([0, 1, 3, *[INF] * 7], count)
    if seed % 5 == 0:
        lb[0], ub[0] = value[0] + 2, INF
    return C, lb, ub


@pytest.mark.parametrize(
    ("C", "redundant", "equality"),
    [
        (increasing_convex(5), [1, 2, 3], []),
        (increasing_convex(5)[[0, 4, 5, 6]], [], []),
        (s_shape(4), [], []),
        ([[1, 1, 1], [-1, -1, -1]], [], [0, 1]),
    ],
)
def test_examples_of_the_r_manual(C, redundant, equality):
    check = cirls.check_cmat(C)
    assert check.feasible
    assert check.redundant.tolist() == redundant
    assert check.equality.tolist() == equality


@pytest.mark.parametrize(
    ("C", "lb", "ub", "redundant", "equality"),
    [
        ([[1, 0], [0, 1], [1, 1]], 0, INF, [2], []),
        ([[1, 0], [0, 1], [1, 1]], [0, 0, 2], INF, [], []),
        ([[1, 0], [0, 1], [1, 1]], 0, [1, 1, 2], [2], []),
        ([[1, 0], [0, 1], [1, 1]], 0, [1, 1, 1.5], [], []),
        ([[1, 2], [2, 4], [-1, -2]], [1, 2, -INF], [INF, INF, -1], [1, 2], []),
        ([[1], [1]], 0, [INF, 1], [0], []),
        ([[0, 0], [1, 0], [0, 1]], [0, -INF, 0], INF, [0, 1], []),
        ([[0, 0]], 0, 0, [0], []),
        ([[1, 1], [2, 2], [1, 1]], [1, 2, 0], [1, 2, INF], [1, 2], [0, 1]),
        ([[1, 0], [0, 1], [-1, -1], [1, 1]], 0, INF, [3], [0, 1, 2, 3]),
        ([[1], [1], [1]], [0, 1e-6, -INF], [INF, INF, 1e12], [0], []),
        ([[1], [1]], [1e9, 1e9 + 1], INF, [0], []),
        ([[1, 0], [1, 1e-8], [1, 2e-8]], 0, INF, [1], []),
        ([[1, 1], [1, 1 + 1e-8], [1, 1 + 1e-8]], 0, INF, [2], []),
        (np.empty((0, 3)), 0, INF, [], []),
    ],
)
def test_bounds_duplicates_and_idle_rows(C, lb, ub, redundant, equality):
    check = cirls.check_cmat(C, lb, ub)
    assert check.redundant.tolist() == redundant
    assert check.equality.tolist() == equality


def test_reduced_writes_a_hidden_equality_once():
    C, lb, ub = cirls.check_cmat([[1, 1], [1, 0], [1, 1]], [-INF, 0, 3], [3, INF, 5]).reduced
    assert_array_equal(C, [[1, 1], [1, 0]])
    assert_array_equal([lb, ub], [[3, 0], [3, INF]])


def test_an_empty_set_is_reported_with_its_contradiction():
    check = cirls.check_cmat([[1, 0], [1, -1], [0, 1], [-1, -1]], [0, -5, 0, 1])
    assert not check.feasible
    assert check.redundant.size == check.equality.size == 0
    assert_array_equal(check.reduced[0], [[1, 0], [0, 1], [-1, -1]])
    assert not cirls.check_cmat([[0, 0], [1, 0]], 1).feasible


@pytest.mark.parametrize("seed", range(30))
def test_agrees_with_linear_programming(seed):
    C, lb, ub = degenerate_rows(seed)
    check = cirls.check_cmat(C, lb, ub)
    assert check.feasible == (extreme(0 * C[0], C, lb, ub) is not None)
    if not check.feasible:
        assert extreme(0 * C[0], *check.reduced) is None
        return
    kept = np.ones(len(C), dtype=bool)
    for i in reversed(range(len(C))):
        kept[i] = False
        kept[i] = not implied(C[i], lb[i], ub[i], C[kept], lb[kept], ub[kept])
    assert_array_equal(check.redundant, np.flatnonzero(~kept))

    fixed = [
        C[i].any() and any(implied(C[i], b, b, C, lb, ub) for b in {lb[i], ub[i]} if np.isfinite(b))
        for i in range(len(C))
    ]
    assert_array_equal(check.equality, np.flatnonzero(fixed))

    assert all(implied(*row, *check.reduced) for row in zip(C, lb, ub))
    assert all(implied(*row, C, lb, ub) for row in zip(*check.reduced))
    again = cirls.check_cmat(*check.reduced)
    assert not again.redundant.size
    assert_array_equal(again.equality, np.flatnonzero(check.reduced[1] == check.reduced[2]))


def test_units_of_rows_and_columns_do_not_matter():
    for seed in range(120):
        C, lb, ub = degenerate_rows(seed)
        rng = np.random.default_rng(seed)
        rows, columns = (10 ** rng.uniform(-8, 8, size) for size in C.shape)
        plain = cirls.check_cmat(C, lb, ub)
        scaled = cirls.check_cmat(rows[:, None] * C * columns, rows * lb, rows * ub)
        assert scaled.feasible == plain.feasible, seed
        assert scaled.redundant.tolist() == plain.redundant.tolist(), seed
        assert scaled.equality.tolist() == plain.equality.tolist(), seed


@pytest.mark.parametrize("columns", [1.0, np.logspace(-8, 8, 200), np.logspace(8, -8, 200)])
def test_increasing_and_convex_in_any_order(columns):
    order = np.random.default_rng(0).permutation(397)
    check = cirls.check_cmat(sparse.csr_array(increasing_convex(200)[order] * columns))
    assert sorted(order[check.redundant]) == list(range(1, 199))
    assert not check.equality.size


def test_all_pairs_of_an_ordering_reduce_to_the_neighbours():
    low, high = np.triu_indices(30, 1)
    check = cirls.check_cmat(np.eye(30)[high] - np.eye(30)[low])
    assert_array_equal(check.reduced[0], differences(30))


def test_slabs_as_thin_as_rounding_are_not_called_contradictory():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        C, inside = rng.normal(size=(8, 4)), rng.normal(size=4)
        below, above = 10 ** rng.uniform(-15, -9, (2, 8))
        check = cirls.check_cmat(C, C @ inside - below, C @ inside + above)
        assert check.feasible
        assert np.linalg.matrix_rank(check.reduced[0]) == 4


@pytest.mark.parametrize("seed", [*range(20), 880, 965, 1254, 1403, 1659])
def test_nearly_equal_rows_never_cost_a_needed_one(seed):
    rng = np.random.default_rng(seed)
    width = rng.integers(3, 9)
    C = rng.integers(-2, 3, (rng.integers(width, 2 * width + 1), width)) * 1.0
    C[:, 0] = np.abs(C[:, 0]) + 1
    twins = C[rng.integers(0, len(C), len(C))]
    twins += 10 ** rng.uniform(-15, -6, (len(C), 1)) * rng.normal(size=C.shape)
    C = rng.permutation(np.vstack([C, twins]))
    kept = cirls.check_cmat(C).reduced[0]
    assert max(nnls(kept.T, row)[1] for row in C) < 1e-8


def test_rounding_noise_in_place_of_zeros_changes_nothing():
    for seed in range(150):
        rng = np.random.default_rng(seed)
        C = rng.integers(-2, 3, (12, 5)) * (rng.random((12, 5)) < 0.4) * 1.0
        C[:, 0] = np.abs(C[:, 0]) + 1
        C[0] += C[0] == 0
        noise = (C == 0) * 10 ** rng.uniform(-17, -14, C.shape) * rng.normal(size=C.shape)
        plain, noisy = cirls.check_cmat(C), cirls.check_cmat(C + noise)
        assert noisy.redundant.tolist() == plain.redundant.tolist(), seed
        assert not noisy.equality.size, seed


def test_input_is_checked_and_left_alone():
    C, lb = np.array([[1.0, 1], [-1, -1]]), np.zeros(2)
    C.flags.writeable = lb.flags.writeable = False
    assert not np.shares_memory(cirls.check_cmat(C, lb).reduced[0], C)
    with pytest.raises(cirls.ConstraintError, match="NaN"):
        cirls.check_cmat([[1, np.nan]])
    with pytest.raises(cirls.ConstraintError, match="3 values"):
        cirls.check_cmat(C, [0, 0, 0])
