"""The constraints of a fit: which bind, whether the data support them, and the fit without them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._fit.estimate import warn_of_fit
from .._inference import binding
from .._polyhedron import Polyhedron
from .._procedure import Outcome
from .._smoothing.penalty import quadratic_penalties
from .._utils.linalg import read_only
from .._utils.typing import Array
from .core import ResultsCore


class ConstraintResults(ResultsCore):
    """Reports on the constraints themselves."""

    @property
    def Cmat(self) -> Array:
        """The constraints' rows."""
        return read_only(self._uncertainty.polyhedron.C)

    @property
    def lb(self) -> Array:
        """Their lower bounds."""
        return read_only(self._uncertainty.polyhedron.lb)

    @property
    def ub(self) -> Array:
        """Their upper bounds."""
        return read_only(self._uncertainty.polyhedron.ub)

    @property
    def k_constr(self) -> int:
        """The number of equality constraints, as after statsmodels' `fit_constrained`."""
        polyhedron = self._uncertainty.polyhedron
        return int(np.count_nonzero(polyhedron.is_equality & polyhedron.restricts))

    def constraint_table(self) -> pd.DataFrame:
        """Return one row a constraint: its label, bounds, value, whether it binds, multiplier."""
        polyhedron = self._uncertainty.polyhedron
        rows = range(len(polyhedron))
        columns = {
            "label": [polyhedron.label(row) for row in rows],
            "lb": polyhedron.lb,
            "ub": polyhedron.ub,
            "value": polyhedron.C @ self._estimate.params,
            "active": np.isin(rows, self._estimate.active),
            "lagrange": self._estimate.lagrange,
        }
        return pd.DataFrame(columns)

    def edf(self, nsim: int | None = None, seed: Any = None) -> binding.DegreesOfFreedom:
        """Count the parameters that the fit spends, and expects to spend.

        Parameters
        ----------
        nsim, seed : optional
            By default the fit's.

        Returns
        -------
        DegreesOfFreedom
            With `udf`, `odf`, `edf` and `actfreq`.
        """
        unselected = self._uncertainty.unselected
        counts = binding.degrees_of_freedom(unselected, nsim, seed)
        if unselected is self._uncertainty:
            return counts
        # The count of distinct free values is unbiased for what an absolute penalty spends.
        return replace(counts, odf=self._estimate.dimension, edf=float(self._estimate.dimension))

    def test_constraints(
        self, null: str, nsim: int | None = None, seed: Any = None
    ) -> binding.ConstraintTest:
        """Test the constraints themselves.

        Parameters
        ----------
        null : {"equality", "constraints"}
            That every inequality binds, against the constrained model; or that the constraints
            hold, against the unconstrained model.
        nsim, seed : optional
            For the simulated chi-bar-square weights; by default the fit's.

        Returns
        -------
        ConstraintTest
            With `statistic`, `pvalue` and `weights`.
        """
        return binding.test_constraints(self._uncertainty.unselected, null, self.use_t, nsim, seed)

    def uncons(self) -> Any:
        """Return the results of the fit without constraints; a penalty still applies."""
        return self._without_constraints()

    def _without_constraints(self) -> Self:
        uncertainty = self._uncertainty
        free = uncertainty.unconstrained()
        warn_of_fit(free.fit, self._names)
        model = self.model._twin()
        no_rows = Polyhedron.whole_space(len(self._names))
        model._polyhedron = replace(no_rows, names=uncertainty.polyhedron.names)
        model._penalties = self._weighted_penalties()
        outcome = Outcome(
            free.estimate,
            free.fit.history,
            free.fit.objective,
            quadratic_penalties(self.model._penalties),
            self._smoothing,
            uncertainty.scale_rule,
            self._selection,
        )
        return type(self)(model, outcome, uncertainty.sandwich, self.use_t, uncertainty.settings)
