"""What every model shares: the stated constraints and penalties, and the fit under them."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, Self

from ._constraints import build_penalties, build_polyhedron
from ._fit.estimate import Scale
from ._fit.irls import Options
from ._likelihoods.protocol import Likelihood
from ._polyhedron import Polyhedron
from ._procedure import Outcome, fit_model
from ._results.contrasts import read_hypotheses
from ._saving.packing import packed, unpacked
from ._smoothing.penalty import Penalty
from ._terms.table import HasTerms
from ._utils.linalg import read_only
from ._utils.typing import Array

# The arguments in which a user states constraints and penalties.
STATED = ("constraints", "Cmat", "lb", "ub", "penalty")


class ConstrainedModel(HasTerms):
    """A likelihood whose coefficients satisfy ``lb <= Cmat @ params <= ub``."""

    _polyhedron: Polyhedron
    _penalties: list[Penalty]
    # The codes of the factors whose unseen levels are predicted at the mean of their levels.
    _pooled: frozenset[str] = frozenset()

    @abstractmethod
    def fit(self, start_params: Any = None) -> Any:
        """Maximise the likelihood under the constraints, and return the results."""

    @abstractmethod
    def _likelihood(self) -> Likelihood:
        """Return the likelihood, at the nuisance parameter of the latest fit if it has one."""

    @abstractmethod
    def _twin(self) -> Self:
        """Return a model on the same data, whose attributes can change apart from these."""

    @property
    def Cmat(self) -> Array:
        """The constraints' rows."""
        return read_only(self._polyhedron.C)

    @property
    def lb(self) -> Array:
        """Their lower bounds."""
        return read_only(self._polyhedron.lb)

    @property
    def ub(self) -> Array:
        """Their upper bounds."""
        return read_only(self._polyhedron.ub)

    def fit_constrained(self, constraints: Any, start_params: Any = None, **fit_kwds: Any) -> Any:
        """Fit under these equalities, written as for `t_test`, as well as the model's own rows."""
        rows, values = read_hypotheses(constraints, self._polyhedron.names)
        other = self._twin()
        other._polyhedron = self._polyhedron.stack(Polyhedron(rows, values, values))
        return other.fit(start_params, **fit_kwds)

    def _read_stated(self, constraints: Any, Cmat: Any, lb: Any, ub: Any, penalty: Any) -> None:
        """Turn what the user stated into rows and penalties."""
        terms = self._terms()
        self._polyhedron = build_polyhedron(terms, Cmat, lb, ub, constraints)
        self._penalties, self._pooled = build_penalties(terms, penalty)

    def _solve(
        self, likelihood: Likelihood, options: Options, start: Array | None, scale: Scale
    ) -> Outcome:
        return fit_model(
            likelihood, self._polyhedron, self._penalties, options, start, scale, self._defects
        )

    def _defects(self) -> list[str]:
        """Say what is known to leave coefficients unidentified, each with its remedy."""
        return self._terms().defects()

    def _saved_penalties(self) -> list[tuple]:
        return [(label, packed(root), *rest) for label, root, *rest in self._penalties]

    def _restore_penalties(self, saved: list[tuple]) -> None:
        self._penalties = [Penalty(label, unpacked(root), *rest) for label, root, *rest in saved]
