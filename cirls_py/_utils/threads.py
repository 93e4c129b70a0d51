"""Keep NumPy's and SciPy's BLAS from fighting over the cores.

Their wheels each bring a BLAS with its own threads, which spin for a while after every call. Code
that alternates between the two then runs several times slower than on one thread. The products
over the data are NumPy's, so it is SciPy's that gives way.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any

import scipy
from threadpoolctl import ThreadpoolController

_lock = Lock()
_limits: list[Any] = []


@contextmanager
def one_thread_pool() -> Iterator[None]:
    """Run SciPy's BLAS on one thread for a block or a function, if it is not also NumPy's."""
    # Callers in several threads leave in any order. Each undoes the latest limit, so that the last
    # to leave restores what the first found.
    with _lock:
        _limits.append(_scipy_blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()


@cache
def _scipy_blas() -> ThreadpoolController:
    blas, home = ThreadpoolController().select(user_api="blas"), Path(scipy.__file__).resolve()
    paths = [library["filepath"] for library in blas.info()]
    return blas.select(filepath=[path for path in paths if path.startswith(str(home.parent))])
