"""The set ``lb <= C @ x <= ub``, with a readable label for each row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ._utils.errors import ConstraintError
from ._utils.limits import require_fits
from ._utils.typing import Array
from ._validation.numbers import as_array, as_finite

# Solvers in other languages write infinity as 1e20 or 1e30, and users carry the habit over.
INFINITE_BOUND = 1e20


class HalfSpaces(NamedTuple):
    """The set ``A @ x >= b``, and the row of a polyhedron that is the `source` of each."""

    A: Array
    b: Array
    source: Array


class Turn(NamedTuple):
    """A valley: the steps of an effect are at most 0 before one of them, and at least 0 after it.

    `rows` holds their positions in a polyhedron, a column for each step. Its lines are chains of
    steps that all turn in the same one. A peak is a valley of the steps' negatives.
    """

    name: str
    rows: Array

    @property
    def steps(self) -> int:
        return self.rows.shape[1]


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """Dense rows with their bounds. `checked` builds one from a user's input.

    `labels` is empty or has one entry a row; a row without one is described by its formula,
    in the coefficient `names`. `groups` is likewise, and names what a row is part of, such as
    "income increasing". The rows of the `turns` have open bounds until a fit has placed them.
    """

    C: Array
    lb: Array
    ub: Array
    labels: Sequence[str] = ()
    names: Sequence[str] = ()
    groups: Sequence[str] = ()
    turns: Sequence[Turn] = ()

    @classmethod
    def checked(
        cls, Cmat: Any, lb: Any = None, ub: Any = None, width: int | None = None, what: str = "Cmat"
    ) -> Polyhedron:
        """Copy and validate a matrix and its bounds, which default to 0 and infinity."""
        C = _as_matrix(Cmat, width, what)
        if lb is None and ub is None:
            return cls(C, np.zeros(len(C)), np.full(len(C), np.inf))
        upper = as_bound(np.inf if ub is None else ub, len(C), "ub", what)
        if lb is None and ub is not None and (upper <= 0).any():
            raise ConstraintError(
                f"ub <= 0 was given for {what} without lb, whose default is 0. Give lb as well: "
                "lb=-np.inf for 'at most ub', or lb equal to ub for an equality."
            )
        lower = as_bound(0.0 if lb is None else lb, len(C), "lb", what)
        empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        if empty.any():
            row = int(empty.argmax())
            raise ConstraintError(
                f"Row {row} of {what} has lb = {lower[row]:g} and ub = {upper[row]:g}; expected "
                "lb <= ub, with a finite number between them."
            )
        lower[lower <= -INFINITE_BOUND] = -np.inf
        upper[upper >= INFINITE_BOUND] = np.inf
        return cls(C, lower, upper)

    @classmethod
    def whole_space(cls, width: int) -> Polyhedron:
        """Return the polyhedron with no rows."""
        return cls(np.empty((0, width)), np.empty(0), np.empty(0))

    def __len__(self) -> int:
        return len(self.C)

    @property
    def is_equality(self) -> Array:
        return self.lb == self.ub

    @property
    def restricts(self) -> Array:
        """Which rows are neither zero nor switched off by two infinite bounds."""
        return (np.isfinite(self.lb) | np.isfinite(self.ub)) & self.C.any(axis=1)

    def contains(self, x: Array, precision: float = 1e-12) -> bool:
        """Say whether every row holds at `x`, to this share of the size of its terms."""
        value = self.C.dot(x)
        size = np.abs(self.C).dot(np.abs(x))
        holds = np.maximum(self.lb - value, value - self.ub) <= precision * size
        return np.count_nonzero(holds) == len(holds)

    def take(self, rows: Array) -> Polyhedron:
        """Return the rows at these indices, or under this mask, with no turns."""
        indices = np.arange(len(self))[rows]
        labels = [self.labels[i] for i in indices] if self.labels else ()
        groups = [self.groups[i] for i in indices] if self.groups else ()
        return Polyhedron(self.C[rows], self.lb[rows], self.ub[rows], labels, self.names, groups)

    def stack(self, *others: Polyhedron) -> Polyhedron:
        """Return these rows followed by those of the others."""
        parts = (self, *others)
        turns = []
        first_row = 0
        for part in parts:
            turns += [turn._replace(rows=turn.rows + first_row) for turn in part.turns]
            first_row += len(part)
        return Polyhedron(
            np.concatenate([part.C for part in parts]),
            np.concatenate([part.lb for part in parts]),
            np.concatenate([part.ub for part in parts]),
            [label for part in parts for label in part.labels or [""] * len(part)],
            self.names,
            [group for part in parts for group in part.groups or [""] * len(part)],
            turns,
        )

    def free_in(self, free: Sequence[range]) -> Polyhedron:
        """Leave these steps of each turn free; those before fall, and those after rise."""
        if not self.turns:
            return self
        lb = self.lb.copy()
        ub = self.ub.copy()
        for turn, steps in zip(self.turns, free, strict=True):
            each = np.arange(turn.steps)
            lb[turn.rows] = np.where(each >= steps.stop, 0.0, -np.inf)
            ub[turn.rows] = np.where(each < steps.start, 0.0, np.inf)
        return replace(self, lb=lb, ub=ub)

    def turning_in(self, turning: Sequence[int]) -> Polyhedron:
        """Place each turn in one step."""
        return self.free_in([range(step, step + 1) for step in turning])

    def opened(self) -> Polyhedron:
        """Leave every step of the turns free."""
        return self.free_in([range(turn.steps) for turn in self.turns])

    @property
    def constrained_columns(self) -> Array:
        """Marks the coefficients that occur in a row with a finite bound."""
        return np.asarray(self.C[self.restricts].any(axis=0))

    def half_spaces(self) -> HalfSpaces:
        """Return the same set with only lower bounds; those that were lower ones come first."""
        lower = np.flatnonzero(self.lb > -np.inf)
        upper = np.flatnonzero(self.ub < np.inf)
        return HalfSpaces(
            np.concatenate([self.C[lower], -self.C[upper]]),
            np.concatenate([self.lb[lower], -self.ub[upper]]),
            np.concatenate([lower, upper]),
        )

    def shifted(self, origin: Array) -> Polyhedron:
        """Return the set of ``x - origin``."""
        value = self.C @ origin
        return replace(self, lb=self.lb - value, ub=self.ub - value)

    def label(self, row: int) -> str:
        """Return the row's own label, or its formula such as ``b - a >= 0``."""
        if self.labels and self.labels[row]:
            return self.labels[row]
        # Adding zero turns -0.0 into 0.0.
        lower = self.lb[row] + 0.0
        upper = self.ub[row] + 0.0
        formula = self.formula(self.C[row])
        if lower == upper:
            return f"{formula} == {lower:g}"
        if upper == np.inf:
            return f"{formula} >= {lower:g}"
        if lower == -np.inf:
            return f"{formula} <= {upper:g}"
        return f"{lower:g} <= {formula} <= {upper:g}"

    def formula(self, weights: Array, limit: int = 6) -> str:
        """Write a linear combination of the coefficients, abridged past `limit` terms."""
        columns = np.flatnonzero(weights).tolist()
        if len(columns) == 2:
            # A difference reads best with its positive term first.
            columns.sort(key=lambda j: weights[j] < 0)
        abridged = len(columns) > limit
        if abridged:
            columns = [*columns[:2], columns[-1]]
        terms = []
        for j in columns:
            sign = "-" if weights[j] < 0 else "+"
            size = "" if abs(weights[j]) == 1 else f"{abs(weights[j]):.4g}*"
            name = self.names[j] if self.names else f"x[{j}]"
            terms.append(f"{sign} {size}{name}")
        if abridged:
            terms.insert(2, "+ ...")
        text = " ".join(terms) or "+ 0"
        if text.startswith("+"):
            return text.removeprefix("+ ")
        return "-" + text.removeprefix("- ")


def _as_matrix(Cmat: Any, width: int | None, what: str) -> Array:
    if sparse.issparse(Cmat):
        require_fits(
            Cmat.shape[0],
            Cmat.shape[1] if Cmat.ndim == 2 else 1,
            f"The dense form of {what}",
            "Leave out redundant rows, such as all but the adjacent pairs of an ordering.",
            ConstraintError,
        )
    C = as_finite(Cmat, what, ConstraintError)
    if C.ndim == 1:
        C = C[None, :] if C.size else np.empty((0, width or 0))
    if C.ndim != 2:
        raise ConstraintError(f"{what} has {C.ndim} dimensions; expected 2, or 1 for a single row.")
    if width is not None and C.shape[1] != width:
        hint = " Is the intercept's column missing?" if C.shape[1] == width - 1 else ""
        raise ConstraintError(
            f"{what} has {C.shape[1]} columns; expected {width}, one for each coefficient.{hint}"
        )
    return C


def as_bound(value: Any, rows: int, name: str, what: str) -> Array:
    """Return one bound for each of the rows of the matrix `what`."""
    bound = as_array(value, name, ConstraintError)
    if np.isnan(bound).any():
        raise ConstraintError(
            f"{name} contains NaN or None; expected numbers, with -np.inf or np.inf for no bound."
        )
    if bound.ndim == 0:
        return np.full(rows, bound)
    if bound.size != rows or bound.squeeze().ndim > 1:
        raise ConstraintError(
            f"{name} has {bound.size} values, but {what} has {rows} rows; expected a scalar or "
            f"{rows} values, one for each row."
        )
    return bound.reshape(rows)
