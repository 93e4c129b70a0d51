"""Inference beside an absolute penalty: that of the same model without it.

An interval that takes the selected zeros and ties as known can miss by any amount. The model
without the penalty selects nothing, so its intervals keep their level, and they still do once they
are widened to hold the penalised estimate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._design.matrix import DesignMatrix
from .._fit import irls
from .._procedure import Outcome, fit_model
from .._utils.errors import quiet, warn
from .._utils.typing import Array
from .approximation import USUAL, Approximation, Variant
from .approximator import FitData
from .functionals import holding
from .intervals.acceptance import JointTest
from .simulation import Simulation
from .truncated_normal import TruncatedNormal
from .uncertainty import Uncertainty

_SOURCE = "Standard errors, intervals and tests are those of the model without lasso or fuse"


@dataclass(eq=False)
class AfterSelection(Uncertainty):
    """`estimate` and `data` are the penalised fit's. The other fit is made when first needed."""

    plain: Uncertainty | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._has_warned = False

    @property
    def unselected(self) -> Uncertainty:
        if self.plain is None:
            objective, penalties, _ = self.approximator.data
            with quiet():  # its warnings are given when its answers are used
                outcome = fit_model(
                    objective.likelihood,
                    self.polyhedron,
                    penalties,
                    irls.DEFAULT_OPTIONS,
                    None,
                    self.scale_rule,
                )
                self.plain = Uncertainty.of(outcome, self.polyhedron, self.settings, self.sandwich)
        return self.plain

    def notes(self) -> list[str]:
        """Return what a summary says of where its uncertainty comes from."""
        source = f"{_SOURCE}, and so allow for the selection. Intervals stretch to the estimate."
        return [source, *(f"Warning: {message}" for message in self._shortcomings())]

    # Saving

    def saved(self) -> dict[str, Any]:
        has_only_plain = self.data is None and self.plain is not None
        return super().saved() | {"unselected": self.unselected.saved() if has_only_plain else None}

    @classmethod
    def restored(cls, state: dict[str, Any], data: FitData | None) -> AfterSelection:
        made = super().restored(state, data)
        assert isinstance(made, AfterSelection)
        if state["unselected"] is not None:
            made.plain = Uncertainty.restored(state["unselected"], None)
        return made

    def without_data(self, use_t: bool, every_variant: bool = True) -> Uncertainty:
        if self.data is None:
            return self
        plain = self.unselected.without_data(use_t, every_variant)
        return replace(self, sandwich=plain.sandwich, data=None, plain=plain)

    # What the model without the penalty answers alone

    def approximation(self, variant: Variant = USUAL) -> Approximation:
        return self._source.approximation(variant)

    def truncated(self, variant: Variant = USUAL) -> TruncatedNormal:
        return self._source.truncated(variant)

    @property
    def turning_steps(self) -> list[range]:
        return self._source.turning_steps

    @property
    def as_fitted(self) -> Uncertainty:
        return self._source.as_fitted if self.polyhedron.turns else self

    def is_contradicted(self) -> bool:
        return self._source.is_contradicted()

    def default_method(self, count: int = 0) -> str:
        return self._source.default_method(count)

    def simulation(
        self, nsim: object = None, seed: object = None, variant: Variant = USUAL
    ) -> Simulation:
        return self._source.simulation(nsim, seed, variant)

    # Its intervals and tests, which here accept every value between the two estimates

    def coefficient_intervals(self, alpha: object, use_t: bool, method: object) -> Array:
        limits = self._source.coefficient_intervals(alpha, use_t, method)
        return holding(limits, self.estimate.params)

    def intervals(
        self,
        rows: Array | DesignMatrix,
        alpha: object,
        use_t: bool,
        method: object,
        nsim: object = None,
        seed: object = None,
    ) -> Array:
        limits = self._source.intervals(rows, alpha, use_t, method, nsim, seed)
        return holding(limits, _product(rows, self.estimate.params))

    def band(self, rows: Array, alpha: object, use_t: bool, method: object) -> Array:
        return holding(self._source.band(rows, alpha, use_t, method), rows @ self.estimate.params)

    def coefficient_deviates(self, use_t: bool) -> Array:
        width = len(self.estimate.params)
        deviates = self._source.coefficient_deviates(use_t)
        return self._accepting(deviates, np.eye(width), np.zeros(width))

    def deviates(
        self, rows: Array | DesignMatrix, values: Array, use_t: bool, method: object = None
    ) -> Array:
        return self._accepting(self._source.deviates(rows, values, use_t, method), rows, values)

    def joint_test(self, rows: Array, values: Array, use_f: bool, method: object) -> JointTest:
        test = self._source.joint_test(rows, values, use_f, method)
        selected = rows @ self.estimate.params - values
        is_accepted = self._is_between(rows, values).all() if len(rows) == 1 else not selected.any()
        return JointTest(0.0, test.df) if is_accepted and test.statistic > 0 else test

    def _accepting(self, deviates: Array, rows: Array | DesignMatrix, values: Array) -> Array:
        return np.where(self._is_between(rows, values) & ~np.isnan(deviates), 0.0, deviates)

    def _is_between(self, rows: Array | DesignMatrix, values: Array) -> Array:
        selected = _product(rows, self.estimate.params) - values
        unselected = _product(rows, self.unselected.estimate.params) - values
        return np.sign(selected) * np.sign(unselected) <= 0

    @property
    def _source(self) -> Uncertainty:
        """The model without the penalty, with a warning of its shortcomings the first time."""
        if not self._has_warned:
            self._has_warned = True
            for message in self._shortcomings():
                warn(message)
        return self.unselected

    def _shortcomings(self) -> list[str]:
        estimate = self.unselected.estimate
        if np.isnan(estimate.scale):
            return [
                f"{_SOURCE}, which leaves no degrees of freedom for the scale. So they are NaN: "
                "those of the selected coefficients alone would be far too confident. For valid "
                "ones, refit the selected model on new data."
            ]
        new = [text for text in estimate.diagnostics if text not in self.estimate.diagnostics]
        return [f"{_SOURCE}, whose fit has this warning. {text}" for text in new]


def uncertainty_type(outcome: Outcome) -> type[Uncertainty]:
    return Uncertainty if outcome.objective.absolute is None else AfterSelection


def restored_uncertainty(state: dict[str, Any]) -> Uncertainty:
    """Return what `saved` described, without its data."""
    kind = AfterSelection if "unselected" in state else Uncertainty
    return kind.restored(state, None)


def _product(rows: Array | DesignMatrix, params: Array) -> Array:
    return rows @ params if isinstance(rows, np.ndarray) else rows.matvec(params)
