"""The rule that accepts a value into an interval, and the searches that apply it.

To test a value of a functional, the constrained fit is repeated with the functional fixed. The
statistic T is the rise in the scaled deviance. One degree of freedom is too few for T if the value
makes further rows bind, and a test conditional on those rows adds one
for each. Here a row counts by its multiplier, so that the count k is continuous.

The count is noisy, and an unrelated row can raise it by chance. So the p-value on k degrees of
freedom is capped at a multiple of the unconstrained one. That multiple is 1 unless the constraints
have made the profile steeper than the unconstrained profile:

    p = max(p(T, 1), min(p(T, k), allowance * unconstrained p))

The second term is the adaptive p-value. It can rise as the value moves away from the estimate,
whereas an interval has no gaps. The profile is therefore cut into pieces. The adaptive p-value may
not rise within a piece, and a value gets that at the start of any later piece if it is greater.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from ..._utils.typing import Array
from .reference import UNDERFLOW, Reference, extreme_deviate

# A row counts as a whole degree of freedom once its multiplier is this many standard errors.
_FULL_MULTIPLIER = 0.5
_MOST_ALLOWANCE = 4.0
_LEAST_DF = 1e-3  # a chi-square distribution needs a positive number
_MOST_ROOT_ITERATIONS = 100


class Evidence(NamedTuple):
    """What is known against some values, with an entry for each.

    Attributes
    ----------
    statistic, df : ndarray
        T and k. The second is the rank of the hypothesis, plus the `binding_count` of the fit under
        it, less that of the fit without it.
    unconstrained : ndarray
        The statistic of the unconstrained test.
    shift : ndarray
        The same, had the unconstrained estimate been the constrained one.
    """

    statistic: Array
    df: Array
    unconstrained: Array
    shift: Array


class JointTest(NamedTuple):
    """The rank of a hypothesis, and the statistic on that many degrees that has its p-value."""

    statistic: float
    df: int


class Piece(Protocol):
    """A stretch of each of several profiles, which starts `distance` above the estimate.

    A gain is a further distance, of at most `length`. The end of a functional's range is a last
    piece of no length.
    """

    @property
    def distance(self) -> Array: ...

    @property
    def length(self) -> Array: ...

    @property
    def statistic(self) -> Array:
        """T at the start."""

    def evidence(self, gain: Array) -> Evidence: ...

    def gain_at(self, statistic: float) -> Array:
        """Return the greatest gain at which T is at most `statistic`, or zero."""

    def take(self, which: Array) -> Self: ...

    @classmethod
    def joined(cls, pieces: Sequence[Self]) -> Self: ...


# Is shown the next piece of some profiles, which are numbered, and says which it has done with.
Visitor = Callable[[Array, Piece], Array]


def binding_count(multipliers: Array) -> Array:
    """Count the rows that bind, along the last axis; a negative entry counts for nothing."""
    return multipliers.clip(0.0, _FULL_MULTIPLIER).sum(axis=-1) / _FULL_MULTIPLIER


def adaptive_pvalue(reference: Reference, evidence: Evidence, rank: int = 1) -> Array:
    """Return the p-value on k degrees of freedom, capped by the unconstrained one."""
    with np.errstate(all="ignore"):
        steepness = np.divide(evidence.statistic, evidence.shift)
        allowance = np.fmin(np.maximum(steepness, 1.0) ** 2, _MOST_ALLOWANCE)
    conditional = reference.tail(evidence.statistic, np.maximum(evidence.df, _LEAST_DF))
    return np.minimum(conditional, allowance * reference.tail(evidence.unconstrained, rank))


def joint_test(
    reference: Reference, evidence: Evidence, rank: int, multipliers: Array, shares: Array
) -> JointTest:
    """Apply the rule to a hypothesis of any rank.

    A row that binds in the fit without the hypothesis, with one of these `multipliers`, can take k
    below the rank, but only by the share of its variance that the hypothesis fixes.
    """
    statistic = float(evidence.statistic)
    least_df = max(rank - float(binding_count(multipliers[:, None]) @ shares), 1.0)
    plain = reference.tail(statistic, rank)
    if evidence.df > rank:
        pvalue = max(plain, adaptive_pvalue(reference, evidence, rank))
    else:
        pvalue = reference.tail(statistic, max(float(evidence.df), least_df))
    if pvalue != plain and pvalue > UNDERFLOW:
        statistic = float(reference.critical(pvalue, rank))
    return JointTest(statistic, rank)


def _greatest_pvalue_beyond(reference: Reference, evidence: Evidence, most_df: float) -> Array:
    """Bound the adaptive p-value of every value from these outwards."""
    capped = _MOST_ALLOWANCE * reference.tail(evidence.unconstrained, 1)
    return np.minimum(reference.tail(evidence.statistic, most_df), capped)


class LimitSearch:
    """Finds how far above its estimate each of `count` functionals is accepted at level `alpha`.

    No value has more than `most_df` degrees of freedom. `precision` is the error allowed in a
    limit, in about standard errors.
    """

    def __init__(
        self, reference: Reference, count: int, most_df: float, alpha: float, precision: float
    ) -> None:
        self.reference = reference
        self.alpha = alpha
        self.precision = precision
        self._critical = float(reference.quantile(alpha)) ** 2
        # Past either of these statistics, a value and all those beyond it are rejected.
        self._most_statistic = float(reference.critical(alpha, most_df))
        self._most_unconstrained = float(reference.quantile(alpha / _MOST_ALLOWANCE)) ** 2
        # For each profile, the last visit at which the start of its piece was accepted.
        self._last_visit = np.zeros(count, dtype=int)
        self._visits: dict[int, tuple[Array, Piece]] = {}

    def visit(self, profiles: Array, piece: Piece) -> Array:
        accepted = piece.statistic < self._critical
        hopeless = np.zeros(len(profiles), dtype=bool)
        if not accepted.all():
            start = piece.evidence(np.zeros(len(profiles)))
            hopeless = start.statistic >= self._most_statistic
            hopeless |= start.unconstrained >= self._most_unconstrained
            undecided = ~(accepted | hopeless)
            evidence = Evidence._make(field[undecided] for field in start)
            accepted[undecided] = adaptive_pvalue(self.reference, evidence) > self.alpha
        if accepted.any():
            number = max(self._visits, default=0) + 1
            self._last_visit[profiles[accepted]] = number
            self._visits[number] = (profiles, piece)
            self._visits = {n: self._visits[n] for n in set(self._last_visit.tolist())}
        return hopeless & ~accepted

    def result(self) -> Array:
        """Return the distances, each of which lies in the last piece with an accepted start."""
        order = []
        pieces = []
        for number, (profiles, piece) in self._visits.items():
            last = self._last_visit[profiles] == number
            order.append(profiles[last])
            pieces.append(piece.take(last))
        piece = type(pieces[0]).joined(pieces)
        distances = np.empty(len(self._last_visit))
        distances[np.concatenate(order)] = piece.distance + self._last_accepted_gain(piece)
        return distances

    def _last_accepted_gain(self, piece: Piece) -> Array:
        gain = piece.gain_at(self._critical)
        further = np.flatnonzero(gain < piece.length)
        if not len(further):
            return gain
        there = piece.take(further).evidence(gain[further])
        excess = self._excess(there)
        passes = (there.df > 1) & (excess < -self.precision)
        further = further[passes]
        if not len(further):
            return gain
        rest = piece.take(further)
        starts_accepted = self._excess(rest.evidence(np.zeros(len(further)))) < 0

        def excess_at(gains: Array, which: Array) -> Array:
            return self._excess(rest.take(which).evidence(gains))

        gain[further] = _regula_falsi(
            excess_at,
            low=gain[further],
            at_low=excess[passes],
            high=np.where(starts_accepted, rest.gain_at(self._most_statistic), gain[further]),
            precision=self.precision,
        )
        return gain

    def _excess(self, evidence: Evidence) -> Array:
        """Return a number that is positive for a rejected value, and nearly linear in the value."""
        pvalue = np.maximum(adaptive_pvalue(self.reference, evidence), UNDERFLOW)
        return np.sqrt(-np.log(pvalue)) - np.sqrt(-np.log(self.alpha))


class ValueTest:
    """Tests values that are `distances` above their estimates.

    One that is past the end of the range by at most its `tolerance` is taken for that end.
    """

    def __init__(
        self, reference: Reference, distances: Array, most_df: float, tolerance: Array
    ) -> None:
        self.reference = reference
        self.distances = distances
        self.most_df = most_df
        self.tolerance = tolerance
        self._adaptive = np.zeros(len(distances))
        # The evidence against the values themselves; it stays infinite for an impossible one.
        self._own = Evidence._make(np.full((len(Evidence._fields), len(distances)), np.inf))

    def visit(self, profiles: Array, piece: Piece) -> Array:
        gain = self.distances[profiles] - piece.distance
        at_end = (piece.length == 0) & (gain <= self.tolerance[profiles])
        reached = (gain < piece.length) | at_end
        if not reached.any():
            return reached
        here = piece.evidence(gain.clip(0.0, piece.length))
        pvalue = adaptive_pvalue(self.reference, here)
        first = reached & (self._own.statistic[profiles] == np.inf)
        if first.any():
            start = piece.evidence(np.zeros(len(gain)))
            pvalue = np.minimum(pvalue, adaptive_pvalue(self.reference, start))
            for own, found in zip(self._own, here):
                own[profiles[first]] = found[first]
        best = np.where(reached, np.maximum(self._adaptive[profiles], pvalue), 0.0)
        self._adaptive[profiles] = best
        to_beat = np.maximum(best, self.reference.tail(self._own.statistic[profiles], 1))
        return reached & (_greatest_pvalue_beyond(self.reference, here, self.most_df) <= to_beat)

    def result(self) -> Array:
        """Return the deviates of the p-values."""
        own = self._own
        deviates = np.sqrt(own.statistic)
        raised = self._adaptive > np.maximum(self.reference.tail(own.statistic, 1), UNDERFLOW)
        deviates[raised] = np.abs(self.reference.quantile(self._adaptive[raised]))
        lost = (self._adaptive <= UNDERFLOW) & (own.df > 1) & np.isfinite(deviates)
        if lost.any():
            with np.errstate(invalid="ignore"):
                conditional = extreme_deviate(own.statistic[lost], own.df[lost])
            adaptive = np.fmax(conditional, np.sqrt(own.unconstrained[lost]))
            deviates[lost] = np.minimum(deviates[lost], adaptive)
        return deviates


def _regula_falsi(
    function: Callable[[Array, Array], Array],
    low: Array,
    at_low: Array,
    high: Array,
    precision: float,
) -> Array:
    """Find where each entry of a function turns positive, by the Illinois method.

    The function takes arguments and the positions of their entries. It is negative at `low`. If it
    is not positive at `high`, that is the answer.
    """
    older = low.copy()
    at_older = at_low.copy()
    newer = high.copy()
    at_newer = at_low.copy()
    pending = np.flatnonzero(high != low)
    if len(pending):
        at_newer[pending] = function(high[pending], pending)
    pending = np.flatnonzero(at_newer > precision)
    for _ in range(_MOST_ROOT_ITERATIONS):
        if not len(pending):
            break
        latest = newer[pending]
        at_latest = at_newer[pending]
        share = at_latest / (at_latest - at_older[pending])
        trial = latest + share * (older[pending] - latest)
        at_trial = function(trial, pending)
        crossed = at_trial * at_latest < 0
        older[pending] = np.where(crossed, latest, older[pending])
        at_older[pending] = np.where(crossed, at_latest, at_older[pending] / 2)
        newer[pending] = trial
        at_newer[pending] = at_trial
        is_wide = np.abs(trial - older[pending]) > precision * trial
        pending = pending[is_wide & (np.abs(at_trial) > precision)]
    return newer
