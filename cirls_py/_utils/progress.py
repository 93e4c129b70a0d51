"""A progress bar that appears only for long work that somebody is watching."""

import sys
from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec

DELAY_SECONDS = 3.0


class Bar:
    """The part of a tqdm bar that the package uses. This one shows nothing."""

    def __init__(self, total: int | None) -> None:
        self.n = 0
        self.total = total

    def update(self, count: int = 1) -> None:
        self.n += count


def progress(total: int | None, description: str, unit: str) -> AbstractContextManager[Bar]:
    """Return a tqdm bar, silent except on a terminal or in a notebook."""
    in_notebook = "ipykernel" in sys.modules
    on_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    if not (in_notebook or on_terminal):
        return nullcontext(Bar(total))
    from tqdm import tqdm

    # Without ipywidgets, tqdm's notebook bar warns; its text bar works there too.
    if in_notebook and find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    return tqdm(total=total, desc=description, unit=unit, delay=DELAY_SECONDS, leave=False)
