"""How the weights of a fit's absolute penalties were found."""

from __future__ import annotations

from typing import NamedTuple

from .._utils.typing import Array


class Selection(NamedTuple):
    """Saved results hold these fields.

    Attributes
    ----------
    labels, lams, criteria : tuple
        By penalty: its label, its weight, and "cv", "bic", or "" for a weight that was given.
    path : ndarray
        A row for each trial: the weights that were chosen, the degrees of freedom, the criterion.
    """

    labels: tuple[str, ...]
    lams: tuple[float, ...]
    criteria: tuple[str, ...]
    path: Array
