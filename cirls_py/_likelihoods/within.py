"""What likelihoods share that only compare rows within sets, such as strata or matched sets."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._data.by_row import read_labels
from .._data.convert import as_table, has_labels
from .._data.groups import Labels
from .._data.prediction import PredictionRows
from .._data.rows import RowSelection
from .._design.matrix import DenseMatrix, DesignMatrix
from .._inference.sandwich import Sandwich, choose_sandwich
from .._utils.errors import listing
from .._utils.typing import Array
from .model import FormulaModel
from .protocol import Curvature, Expansion, Likelihood

# A column has no variation within the sets if that is under this share of its sum of squares.
_NO_VARIATION = 1e-12


class Sums(NamedTuple):
    """The deviance and the score, and two matrices whose difference is the information.

    They are the second moments of the columns, and the products of their means within sets.
    """

    deviance: float
    score: Array
    moments: Array | None = None
    between: Array | None = None


class SetRows(NamedTuple):
    """Some rows, with their sets numbered anew."""

    design: DesignMatrix
    offset: Array | None
    sets: Array


class WithinLikelihood(Likelihood):
    """A likelihood that a constant added to one set's linear predictors leaves as it is."""

    canonical = True

    def __init__(self, design: DesignMatrix, offset: Array | None, sets: Array) -> None:
        """`sets` numbers each row's set from 0, with no number left out."""
        self.count, self.width = design.shape
        self.sets = sets
        self.set_count = int(sets.max()) + 1
        self.offset = offset
        self.given_design = design
        self.design = design
        if isinstance(design, DenseMatrix):
            # Differences from one row of the set keep the moments from cancelling.
            member = np.empty(self.set_count, dtype=np.intp)
            member[sets] = np.arange(self.count)
            differences = design.array[member][sets]
            self.design = DenseMatrix(np.subtract(design.array, differences, out=differences))

    @abstractmethod
    def sums(self, params: Array, curved: bool) -> Sums:
        """Return the sums, with the two matrices if `curved`."""

    def expand(self, params: Array, kind: Curvature, observed: bool = False) -> Expansion:
        with np.errstate(all="ignore"):
            sums = self.sums(params, kind is not Curvature.NONE) if params.any() else self._at_zero
        deviance, score, moments, between = sums
        score = np.where(self.varies, score, 0.0)
        if kind is Curvature.NONE:
            return Expansion(params, deviance, score)
        assert moments is not None and between is not None
        information = np.where(np.outer(self.varies, self.varies), moments - between, 0.0)
        return Expansion(params, deviance, score, information)

    def _rows_at(self, rows: Array) -> SetRows:
        offset = None if self.offset is None else self.offset[rows]
        sets = np.unique(self.sets[rows], return_inverse=True)[1]
        return SetRows(self.given_design.take(rows), offset, sets)

    def predictor(self, params: Array) -> Array:
        eta = self.design.matvec(params)
        return eta if self.offset is None else eta + self.offset

    @cached_property
    def _at_zero(self) -> Sums:
        return self.sums(np.zeros(self.width), curved=True)

    @cached_property
    def varies(self) -> Array:
        """Mark the columns that vary within some set that counts."""
        _, _, moments, between = self._at_zero
        assert moments is not None and between is not None
        return (moments - between).diagonal() > _NO_VARIATION * moments.diagonal()


def set_maxima(values: Array, sets: Array, count: int) -> Array:
    maxima = np.full(count, -np.inf)
    np.maximum.at(maxima, sets, values)
    return maxima


def members_by_size(sets: Array) -> list[Array]:
    """Return, for each size of set, the members' positions: one set a row, in their order."""
    order = np.argsort(sets, kind="stable")
    sizes = np.bincount(sets)
    starts = sizes.cumsum() - sizes
    present = np.unique(sizes[sizes > 0])
    return [order[starts[sizes == size, None] + np.arange(size)] for size in present]


class WithinModel(FormulaModel):
    """A model whose likelihood compares rows within what `_sets_name` calls them."""

    _sets_name: ClassVar[str]

    def _sandwich(self, cov_type: Any, cov_kwds: Any) -> Sandwich | None:
        # R's survival and statsmodels' PHReg make no correction for a small sample.
        frequency = self._frequency()
        align = self._dataset.align
        sandwich = choose_sandwich(cov_type, cov_kwds, align, frequency, corrected=False)
        if sandwich is not None and sandwich.has_lags:
            raise ValueError(
                f"cov_type={cov_type!r} needs rows in time order, but this model compares rows "
                f"within {self._sets_name}. Use cov_type='cluster'."
            )
        return sandwich

    def _frequency(self) -> Array:
        """Return 1 for each row that counts, and 0 for the others."""
        return np.ones(self._design.shape[0])

    def _defects(self) -> list[str]:
        likelihood = self._likelihood()
        assert isinstance(likelihood, WithinLikelihood)
        constant = np.flatnonzero(~likelihood.varies).tolist()
        known = super()._defects()
        if known or not constant:
            return known
        names = listing([self.exog_names[j] for j in constant])
        return [
            f"{names} does not vary within the {self._sets_name}, which allow for it already. "
            "Leave it out, or use it only in an interaction."
        ]

    def _new_labels(self, argument: str, data: Any, given: Any, rows: PredictionRows) -> Labels:
        """Return the labels of new rows, by default from the columns that the fit's came from."""
        fitted = self._dataset.labels[argument]
        if given is None and data is None:
            return fitted
        table = self._dataset.frame if data is None else as_table(data, "data")[0]
        if given is None:
            if not fitted.columns:
                raise ValueError(
                    f"The model's {argument} were given as values, so new rows need theirs too. "
                    f"Pass {argument}=."
                )
            given = ":".join(fitted.columns)
            if table is None or not set(fitted.columns) <= set(table.columns):
                raise ValueError(f"The new data have no column {given!r}. Pass {argument}=.")
        selection = RowSelection(len(rows.offset), rows.labels, has_labels(data))
        return read_labels(given, argument, selection, table)
