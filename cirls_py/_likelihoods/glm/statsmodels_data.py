"""The ``data`` attribute of a model: statsmodels' own classes, cheap to build and to save."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import ModelData, PandasData

from ..._data.convert import as_design
from ..._data.dataset import Dataset
from ..._data.table import FormulaTable, restored_frame
from ..._design.matrix import DesignMatrix
from ..._design.properties import spans_constant
from ..._formula.formula import Formula
from ..._saving.states import stamped, unstamped
from ..._utils.typing import Array


class HoldsDesign:
    """Keeps the design as it is stored, and makes statsmodels' dense `exog` only on request."""

    _design: DesignMatrix | None = None  # None once the data are removed

    @property
    def exog(self) -> Any:
        """The design as an array, which a model with large factors builds on first use."""
        return None if self._design is None else self._design.array

    @exog.setter
    def exog(self, values: Any) -> None:
        self._design = None if values is None else as_design(values, "exog")

    def _restore(self, state: dict[str, Any]) -> None:
        self.__dict__.update(unstamped(state))
        if "exog" in state:  # format 1
            self.exog = self.__dict__.pop("exog")


class ArrayData(HoldsDesign, ModelData):
    """A `Dataset` under the names that statsmodels reads."""

    # Plain attributes, in place of statsmodels' properties that derive them from the arrays.
    xnames: Any = None
    ynames: Any = None
    row_labels: Any = None

    def __init__(self, dataset: Dataset, endog: Array, hasconst: bool | None) -> None:
        assert dataset.rows is not None
        self.dataset = dataset
        self.endog = endog
        self._design = dataset.design
        self.xnames = list(dataset.names)
        self.ynames = dataset.response_names if endog.ndim == 2 else dataset.response_names[0]
        self.row_labels = dataset.rows.index
        if dataset.formula is not None:
            self.formula = dataset.formula.text
        constants = dataset.constants
        self._cache: dict[str, Any] = {}
        nonzero = [j for j, value in constants.items() if value != 0 and hasconst is not False]
        ones = [j for j in nonzero if constants[j] == 1]
        self.const_idx = (ones or nonzero)[0] if nonzero else None
        if nonzero or hasconst is not None:
            self.k_constant = int(bool(nonzero or hasconst))

    @property
    def fitted_formula(self) -> Formula | None:
        return self.dataset.formula

    @property
    def frame(self) -> pd.DataFrame | None:
        """The formula's table. statsmodels removes the data by setting it to None."""
        if self.dataset.table is None and self.dataset.design is not None:
            raise AttributeError("The model was not made from a formula.")
        return self.dataset.frame

    @frame.setter
    def frame(self, frame: pd.DataFrame | None) -> None:
        if frame is None:
            self.dataset = self.dataset.without_data()
        elif self.dataset.table is not None:
            self.dataset = replace(self.dataset, table=replace(self.dataset.table, frame=frame))

    @cached_property
    def k_constant(self) -> int:
        return int(self._design is not None and spans_constant(self._design))

    @cached_property
    def orig_endog(self) -> Any:
        return self._labelled(self.endog, self.ynames)

    @cached_property
    def orig_exog(self) -> Any:
        return self._labelled(self.exog, self.xnames)

    @property
    def model_spec(self) -> Any:
        """Patsy's DesignInfo or formulaic's ModelSpec."""
        if self.dataset.table is None:
            raise AttributeError("The model was not made from a formula.")
        return self.dataset.table.formula_for_new_rows().spec

    design_info = model_spec  # its name before statsmodels 0.15

    def _labelled(self, values: Array, names: Any) -> Any:
        return values

    def __copy__(self) -> "ArrayData":
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return stamped(self.__dict__, without=("orig_endog", "orig_exog"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore(state)
        if "dataset" not in state:
            self.dataset = self._dataset_of_format_2()

    def _dataset_of_format_2(self) -> Dataset:
        """Gather the parts that formats 1 and 2 kept here. The model adds the rest."""
        formula = self.__dict__.pop("fitted_formula", None)
        frame = restored_frame(self.__dict__.pop("frame", None))
        return Dataset(
            names=list(self.xnames),
            design=self._design,
            response=self.endog,
            response_names=self.ynames if isinstance(self.ynames, list) else [self.ynames],
            table=None if formula is None else FormulaTable(formula, frame),
            given_names=self.__dict__.pop("given_names", None),
        )


class LabelledData(ArrayData, PandasData):
    """The same for pandas input, whose results carry labels."""

    def _labelled(self, values: Array, names: Any) -> Any:
        if values is None:
            return None
        if values.ndim == 1:
            return pd.Series(values, index=self.row_labels, name=names)
        return pd.DataFrame(values, index=self.row_labels, columns=names, copy=False)

    def attach_rows(self, result: Array) -> Any:
        # statsmodels takes two rows of binomial counts for one row of two responses.
        if np.ndim(result) == 1:
            return pd.Series(result, index=self.row_labels)
        return None if result is None else super().attach_rows(result)
