"""SciPy's BLAS gives way during a computation, and every limit is as it was afterwards."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import cirls_py as cirls
from cirls_py._utils.threads import one_thread_pool


def threads():
    return {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}


def in_another_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def counts_under_a_limit_of_one():
    with threadpool_limits(1):
        return set(threads().values())


@pytest.fixture
def before():
    """Two threads for each library, set from a thread that ends, so that none controls them."""
    limiter = in_another_thread(lambda: threadpool_limits(2))
    yield threads()
    in_another_thread(limiter.restore_original_limits)


def test_only_scipys_own_library_is_limited(before):
    with one_thread_pool():
        during = threads()
    own = ("scipy.libs", "scipy/.dylibs")
    assert during == {
        path: 1 if any(part in path for part in own) else count for path, count in before.items()
    }


def test_limits_return_after_callers_leave_out_of_order(before):
    first, second = one_thread_pool(), one_thread_pool()
    first.__enter__()
    limited = threads()
    second.__enter__()
    first.__exit__(None, None, None)
    assert threads() == limited
    second.__exit__(None, None, None)
    assert threads() == before


def test_limits_return_after_fits_in_threads_and_after_errors(before):
    X = np.random.default_rng(0).normal(size=(200, 40))

    def fit(column):
        return cirls.ConstrainedGLM(X[:, column], X, Cmat=np.eye(40)).fit().params

    with ThreadPoolExecutor(4) as pool:
        assert np.allclose(list(pool.map(fit, range(40))), np.eye(40))
    with pytest.raises(cirls.InfeasibleError):
        cirls.cones.project([0.0], [[1], [-1]], 1)
    assert threads() == before


def test_other_threads_can_set_limits_during_and_after_a_fit(before):
    with one_thread_pool():
        assert in_another_thread(counts_under_a_limit_of_one) == {1}
    cirls.ConstrainedGLM([1.0, 3, 2], np.ones(3), Cmat=[[1]]).fit()
    assert in_another_thread(counts_under_a_limit_of_one) == {1}
    assert threads() == before


def test_limits_return_when_the_last_to_leave_is_another_thread(before):
    first, second = one_thread_pool(), one_thread_pool()
    first.__enter__()
    in_another_thread(second.__enter__)
    first.__exit__(None, None, None)
    in_another_thread(lambda: second.__exit__(None, None, None))
    assert threads() == before
