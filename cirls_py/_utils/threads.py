"""Keep NumPy's and SciPy's BLAS from fighting over the cores.

Their wheels each bring a BLAS with its own threads, which spin for a while after every call. Code
that alternates between the two then runs several times slower than on one thread. The products
over the data are NumPy's, so it is SciPy's that gives way.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from threading import Lock

import scipy
from threadpoolctl import ThreadpoolController


class _SharedLimit:
    """One limit for callers in any threads: the first to come sets it, the last to go lifts it."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._callers = 0
        self._restore: Callable[[], None] = lambda: None

    def acquire(self) -> None:
        with self._lock:
            if self._callers == 0:
                with _releasing_control():
                    self._restore = _scipy_blas().limit(limits=1).restore_original_limits
            self._callers += 1

    def release(self) -> None:
        with self._lock:
            self._callers -= 1
            if self._callers == 0:
                with _releasing_control():
                    self._restore()


_LIMIT = _SharedLimit()


@contextmanager
def one_thread_pool() -> Iterator[None]:
    """Run SciPy's BLAS on one thread for a block or a function, if it is not also NumPy's."""
    _LIMIT.acquire()
    try:
        yield
    finally:
        _LIMIT.release()


@contextmanager
def _releasing_control() -> Iterator[None]:
    """Let other threads set limits again once the block has set its own.

    From threadpoolctl 3.8, a thread that sets OpenBLAS's limit is the only one that can, until it
    leaves a limiter's ``with`` block. This limiter has no libraries, so it restores nothing.
    """
    with _scipy_blas().select(filepath=[]).limit(limits=None):
        yield


@cache
def _scipy_blas() -> ThreadpoolController:
    blas = ThreadpoolController().select(user_api="blas")
    # A wheel keeps its libraries in "scipy/.dylibs" or "scipy.libs", which share this prefix.
    prefix = str(Path(scipy.__file__).resolve().parent)
    paths = [library["filepath"] for library in blas.info()]
    return blas.select(filepath=[path for path in paths if path.startswith(prefix)])
