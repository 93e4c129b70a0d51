"""What the fit and its inference ask of a model.

A subclass sets `width` and `count` and writes `expand`. Every other member has a default, which
a model replaces where it can be exact or faster.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from enum import Enum
from typing import NamedTuple

import numpy as np

from .._design.matrix import DesignMatrix
from .._polyhedron import Polyhedron
from .._utils.typing import Array

# The step of a central difference, in standard errors of a single observation.
_INFORMATION_STEP = 1e-4
# A row moves along a direction if it changes by this share of the largest change.
LEAST_CHANGE = 1e-9


class Curvature(Enum):
    """What an expansion holds besides the deviance and the score."""

    NONE = 0
    GRAM = 1
    QR = 2


class Expansion(NamedTuple):
    """The deviance at ``params + d`` is about ``deviance - 2 * score @ d + d @ H @ d``.

    The score and the information H are the derivatives of the log-likelihood at a scale of 1.
    `factor` can stand in for `information`, and keeps twice as many digits: it is the triangle
    ``[R, t]`` of a QR decomposition, with ``R.T @ R == H`` and ``R.T @ t == score``.
    """

    params: Array
    deviance: float
    score: Array
    information: Array | None = None
    factor: Array | None = None

    @property
    def kind(self) -> Curvature:
        if self.information is not None:
            return Curvature.GRAM
        return Curvature.NONE if self.factor is None else Curvature.QR


class Dispersion(NamedTuple):
    """The two statistics from which a scale can be estimated."""

    deviance: float
    pearson: float


class RecessionRows(NamedTuple):
    """The rows of the recession cone that a direction breaks most.

    The likelihood never falls along d if ``row @ d >= 0`` for every row that is `one_sided`, and
    ``row @ d == 0`` for the others. `largest` is the greatest ``abs(row @ d)`` over all the rows.
    """

    largest: float
    violation: Array
    rows: Array
    one_sided: Array


class DomainRows(NamedTuple):
    """Rows ``normal @ params >= edge + margin`` that a step crosses, by a relative `depth`.

    `gap` is the distance to the edge before the step, and `on_edge` marks where that is nil.
    """

    depth: Array
    normal: Array
    edge: Array
    margin: Array
    gap: Array
    on_edge: Array

    def take(self, which: Array) -> DomainRows:
        return DomainRows._make(part[which] for part in self)

    def stack(self, other: DomainRows) -> DomainRows:
        return DomainRows._make(np.concatenate(pair) for pair in zip(self, other))


class EdgeCounts(NamedTuple):
    """The observations on the edge of the domain, by whether their deviance is finite there."""

    finite: int
    infinite: int


class EventCounts(NamedTuple):
    """The total weight and events, for a response that counts events.

    For a `binary` response the rarer outcome is the event. If they were asked for, `columns` has
    the same two totals as products with each column of the design, and `gram` is ``X'WX`` for
    the weights alone.
    """

    totals: Array
    binary: bool
    columns: Array | None = None
    gram: Array | None = None

    @classmethod
    def of(
        cls, weight: Array, events: Array, binary: bool, design: DesignMatrix | None
    ) -> EventCounts:
        """Add up each row's weight and events, by column too if there is a design."""
        totals = np.array([weight.sum(), events.sum()])
        if design is None:
            return cls(totals, binary)
        columns = np.array([design.rmatvec(weight), design.rmatvec(events)])
        return cls(totals, binary, columns, design.gram(weight))


class UnitScores(NamedTuple):
    """Row i has the score ``scores[i] * design[i]``, and occurs `frequency[i]` times."""

    design: DesignMatrix
    scores: Array
    frequency: Array


class Nuisance(NamedTuple):
    """A parameter of the likelihood that is estimated between fits of the coefficients."""

    name: str
    value: float


class Fold(NamedTuple):
    """The data to fit, and those on which to judge that fit.

    Without `held_out`, they count by what they add to the training set's deviance. That suits
    rows that share risk sets or absorbed effects (Verweij and van Houwelingen 1993).
    """

    training: Likelihood
    held_out: Likelihood | None = None


class Likelihood(ABC):
    """A log-likelihood of `width` coefficients, summed over `count` rows.

    Attributes
    ----------
    quadratic : bool
        Whether the deviance is a sum of squares, so that one expansion holds everywhere.
    canonical : bool
        Whether the information is the observed one, whichever is asked for.
    additive : bool
        Whether the deviance is the sum of those of any `subset`s that divide the rows.
    limited : bool
        Whether steps must ask for `domain_rows`. Otherwise it is enough that the deviance is
        infinite outside the domain.
    df_eliminated : float
        The number of parameters that `expand` solves for by itself, such as absorbed levels.
    nuisance : Nuisance or None
        The present value of a parameter for `best_nuisance` to estimate.
    """

    width: int
    count: int
    quadratic = False
    canonical = False
    additive = False
    limited = False
    df_eliminated: float = 0
    nuisance: Nuisance | None = None

    @abstractmethod
    def expand(self, params: Array, kind: Curvature, observed: bool = False) -> Expansion:
        """Return the deviance, the score and, unless `kind` is NONE, the information.

        The deviance is twice the log-likelihood's shortfall from a fixed upper bound, such as that
        of the saturated model, so it is never negative. The information may be given where a
        factor is asked for. A column with no information must get exact zeros, not rounding.
        """

    @property
    def nobs(self) -> float:
        """The number of observations, counted with their frequencies."""
        return self.count

    @property
    def sample_size(self) -> float:
        """The number whose logarithm BIC charges for a parameter; NaN if it is not known."""
        return self.nobs

    @property
    def df_total(self) -> float:
        """The degrees of freedom that the coefficients and the residuals share."""
        return self.nobs - self.df_eliminated

    @property
    def size(self) -> float:
        """The size of the terms that cancel in the deviance, which sets its rounding error."""
        return self.nobs

    def log_likelihood(self, params: Array) -> float:
        return -self.expand(params, Curvature.NONE).deviance / 2

    def dispersion(self, params: Array) -> Dispersion:
        """Return the statistics for a scale; the deviance stands in for Pearson's by default."""
        deviance = self.expand(params, Curvature.NONE).deviance
        return Dispersion(deviance, deviance)

    # The start

    def start(self) -> Array | None:
        """Return coefficients with a finite deviance, or None to start from the data's values."""
        return np.zeros(self.width)

    def expand_at_start(self, kind: Curvature) -> Expansion:
        """Return the quadratic expansion about the start, written about zero."""
        start = self.start()
        assert start is not None
        _, deviance, score, information, _ = self.expand(start, Curvature.GRAM)
        assert information is not None
        return Expansion(np.zeros(self.width), deviance, score + information @ start, information)

    def squared_length(self, move: Array) -> float:
        """Return ``move @ H @ move`` at the start, if possible without the rounding in H."""
        information = self.expand_at_start(Curvature.GRAM).information
        assert information is not None
        return abs(float(move @ information @ move))

    def subsample(self, stride: int) -> Likelihood | None:
        """Return the likelihood of about one part in `stride` of the data, for a pilot fit."""
        return None

    # The choice of penalties' weights and of a nuisance parameter

    def information_derivatives(self, params: Array, moves: Array) -> list[Array]:
        """Return the derivative of the expected information along each column of `moves`."""

        def information(point: Array) -> Array:
            matrix = self.expand(point, Curvature.GRAM).information
            assert matrix is not None
            return matrix

        here = information(params)
        derivatives = []
        for move in moves.T:
            length = np.sqrt(abs(move @ here @ move) / self.size)
            step = _INFORMATION_STEP / (length or 1.0)
            change = information(params + step * move) - information(params - step * move)
            derivatives.append(change / (2 * step))
        return derivatives

    def log_det_slopes(self, params: Array, moves: Array, covariance: Array) -> Array:
        """Return the derivative of ``log det(H + S)`` along each move, given ``inv(H + S)``."""
        changes = self.information_derivatives(params, moves)
        return np.array([np.vdot(covariance, change) for change in changes])

    def folds(self, count: int, rng: np.random.Generator) -> list[Fold]:
        """Divide the independent units at random into `count` folds of about one size."""
        raise NotImplementedError(
            "lam='cv' fits the model to parts of its data, which this model cannot divide. Use "
            "lam='bic', or give lam as a number."
        )

    def best_nuisance(self, params: Array, covariance: Array | None) -> float:
        """Return the nuisance parameter that maximises the likelihood at these coefficients.

        Given their `covariance`, it maximises Laplace's approximation to the likelihood with the
        coefficients integrated out.
        """
        raise NotImplementedError("This likelihood has no nuisance parameter.")

    def with_nuisance(self, value: float) -> Likelihood:
        raise NotImplementedError("This likelihood has no nuisance parameter.")

    def diagnostics(self, params: Array) -> list[str]:
        """Return the warnings, particular to this model, that an estimate calls for."""
        return []

    # Separation

    def recession_rows(self, params: Array, move: Array) -> RecessionRows:
        """Return the rows that `move` breaks most. Without them the deviance is probed instead."""
        raise NotImplementedError("This likelihood does not know its recession cone.")

    @property
    def has_recession_rows(self) -> bool:
        return type(self).recession_rows is not Likelihood.recession_rows

    def recession_target(self, params: Array) -> Array:
        """Return a vector whose product with every direction of separation is positive.

        The likelihood rises along such a direction from every point, so any score will do.
        """
        start = self.start()
        assert start is not None
        return self.expand(start, Curvature.NONE).score

    def empty_level_information(self, params: Array) -> list[Array]:
        """Return matrices whose null spaces hold the moves of levels with no events."""
        return []

    def distance_to_limit(self, params: Array, move: Array) -> float | None:
        """Return the multiple of such a move after which its rows have no score left."""
        return None

    def steadied(self) -> Likelihood:
        """Return the same deviance and score, with some information kept in rows at their limit."""
        return self

    def count_at_limit(self, params: Array, within: float, other: Array | None = None) -> float:
        """Count the responses at an end of their range that are fitted to `within` a usual one.

        Those that the `other` coefficients fit nearly as closely are left out.
        """
        return 0

    # A limited domain

    def domain_rows(self, current: Array | None, trial: Array, share: float) -> DomainRows:
        """Return the rows that a step to `trial` takes within `share` of their margin of the edge.

        `current` is None if the step starts outside the domain.
        """
        raise NotImplementedError("This likelihood's domain is not limited.")

    def domain(self) -> Polyhedron:
        """Return all the rows of the domain."""
        return Polyhedron.whole_space(self.width)

    def edge_counts(self, params: Array) -> EdgeCounts:
        return EdgeCounts(0, 0)

    def softened(self) -> Likelihood:
        """Return the same deviance and score, with a finite information for rows on the edge."""
        return self

    def confined(self, limit: float) -> Likelihood:
        """Return a likelihood whose domain keeps each linear predictor within `limit` of zero."""
        return self

    def why_no_valid_point(self) -> str:
        """Return the error for constraints that exclude the whole domain."""
        return "No coefficients satisfy the constraints and have a finite likelihood. Loosen them."

    # Inference

    def count_events(self, by_column: bool) -> EventCounts | None:
        """Return the counts that show where events are few, or None if the response has none."""
        return None

    def unit_scores(self, params: Array) -> UnitScores:
        """Return the scores of the data's rows, for sandwiches and influence."""
        raise NotImplementedError(
            "A robust covariance needs each row's share of the score, which this model does not "
            "have. Use cov_type='nonrobust'."
        )

    def adds_over(self, groups: Array) -> bool:
        """Say whether the deviance is the sum of those of these groups' `subset`s."""
        return self.additive

    def subset(self, rows: Array) -> Likelihood:
        """Return the likelihood of the rows at these positions, for the jackknife."""
        raise NotImplementedError(
            "cov_type='cluster-jk' refits the model without each cluster's rows, which this model "
            "cannot leave out. Use cov_type='cluster'."
        )


def most_violated(violation: Array, largest: float, width: int) -> Array:
    """Return the positions of the recession rows that are worth adding in one round."""
    broken = np.flatnonzero(violation > LEAST_CHANGE * largest)
    order = np.argsort(-violation[broken])
    return broken[order[: 20 + 2 * width]]
