"""A progress bar that appears only for long work that somebody is watching."""

import sys
from contextlib import nullcontext
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any

DELAY_SECONDS = 3.0


def progress(total: int | None, description: str, unit: str) -> Any:
    """Return a tqdm bar, silent except on a terminal or in a notebook."""
    in_notebook = "ipykernel" in sys.modules
    if not (in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())):
        return nullcontext(SimpleNamespace(n=0, total=total, update=lambda count=1: None))
    from tqdm import tqdm

    # Without ipywidgets, tqdm's notebook bar warns; its text bar works there too.
    if in_notebook and find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    return tqdm(total=total, desc=description, unit=unit, delay=DELAY_SECONDS, leave=False)
