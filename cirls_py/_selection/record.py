"""How the weights of a fit's absolute penalties were found."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._smoothing.penalty import Penalty, absolute_penalties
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

    def weighted(self, penalties: Sequence[Penalty]) -> list[Penalty]:
        """Return the absolute ones among a model's penalties, with these weights."""
        absolute = absolute_penalties(penalties)
        return [penalty._replace(lam=lam) for penalty, lam in zip(absolute, self.lams)]


NO_SELECTION = Selection((), (), (), np.empty((0, 3)))
