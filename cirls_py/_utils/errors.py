"""The package's errors, and the helpers that word them and place warnings."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_QUIET = ContextVar("quiet", default=False)


class ConstraintError(ValueError):
    """A constraint cannot be read or applied."""

    def __init__(self, *args: object, _unknown_name: str = "") -> None:
        super().__init__(*args)
        # A model may know why it lacks this name, as when the factor is absorbed.
        self._unknown_name = _unknown_name


class InfeasibleError(ConstraintError):
    """No coefficients satisfy all the constraints.

    Attributes
    ----------
    rows : list of int
        A minimal set of rows that contradict each other.
    """

    def __init__(self, message: str, rows: Iterable[int] = ()) -> None:
        super().__init__(message)
        self.rows = [int(row) for row in rows]


def did_you_mean(name: str, choices: Iterable[str]) -> str:
    """Return a sentence, with a leading space, that offers the nearest choice, or ''."""
    nearest = difflib.get_close_matches(name, list(choices), n=1, cutoff=0.5)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def listing(items: Sequence[object], limit: int = 12) -> str:
    """Join items with commas, counting those past the limit."""
    shown = ", ".join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


@contextmanager
def quiet() -> Iterator[None]:
    """Silence `warn` in this thread alone; `warnings.catch_warnings` changes the whole process."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside this package and statsmodels: the user's own."""
    if _QUIET.get():
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and _is_library_code(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def _is_library_code(frame: FrameType) -> bool:
    if frame.f_code.co_filename.startswith(_PACKAGE):
        return True
    module = frame.f_globals.get("__name__", "")
    return module.startswith(("statsmodels.", "functools", "contextlib"))
