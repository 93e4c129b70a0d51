"""SciPy's BLAS gives way during a computation, and every limit is as it was afterwards."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import cirls_py as cirls
from cirls_py._utils.threads import one_thread_pool


def threads():
    return {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}


@pytest.fixture
def before():
    with threadpool_limits(2):
        yield threads()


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
