"""A penalty, and the record of how a quadratic one's weight was found."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum
from typing import Literal, NamedTuple

import numpy as np

from .._utils.typing import Array


class Penalty(NamedTuple):
    """``lam * |root @ params|**2``. `lam` is a number, "reml", or None for GCV.

    If `absolute`, it is ``2 * lam * sum(abs(root @ params))``, and `lam` a number, "cv" or "bic".
    """

    label: str
    root: Array
    lam: float | Literal["reml", "cv", "bic"] | None
    absolute: bool = False


def quadratic_penalties(penalties: Sequence[Penalty]) -> list[Penalty]:
    return [penalty for penalty in penalties if not penalty.absolute]


def absolute_penalties(penalties: Sequence[Penalty]) -> list[Penalty]:
    return [penalty for penalty in penalties if penalty.absolute]


class Criterion(Enum):
    """How a weight was found. Each value is what formats 1 and 2 saved for it."""

    GIVEN = False
    REML = "restricted maximum likelihood (REML)"
    GCV = "generalised cross-validation (GCV)"
    REML_AFTER_GCV = "restricted maximum likelihood (REML), as GCV ran to separation"
    # Format 1 chose by GCV, and its intervals take the weight as known.
    GCV_TAKEN_AS_KNOWN = True

    @property
    def description(self) -> str:
        """The criterion's name, or '' for a weight that was given."""
        if self is Criterion.GCV_TAKEN_AS_KNOWN:
            return Criterion.GCV.description
        return self.value or ""

    @property
    def widens_intervals(self) -> bool:
        return self not in (Criterion.GIVEN, Criterion.GCV_TAKEN_AS_KNOWN)


class Smoothing(NamedTuple):
    """A penalty's weight in a fit."""

    label: str
    lam: float
    criterion: Criterion


def restored_smoothing(saved: Sequence[tuple]) -> tuple[Smoothing, ...]:
    """Return the records that any format saved."""
    return tuple(Smoothing(label, lam, Criterion(criterion)) for label, lam, criterion in saved)


def with_weights(penalties: Sequence[Penalty], smoothing: Sequence[Smoothing]) -> list[Penalty]:
    """Return the quadratic penalties, with their weights fixed at those of a fit."""
    quadratic = quadratic_penalties(penalties)
    return [penalty._replace(lam=found.lam) for penalty, found in zip(quadratic, smoothing)]


def weighted_root(roots: Sequence[Array], lams: Sequence[float]) -> Array | None:
    """Return the root of the whole penalty, or None if it is zero."""
    parts = [lam**0.5 * root for root, lam in zip(roots, lams) if lam and root.size]
    return np.concatenate(parts) if parts else None
