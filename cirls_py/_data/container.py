"""The ``data`` attribute of a model: statsmodels' own classes, cheap to build and to save."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import ModelData, PandasData

from .._design.matrix import DesignMatrix
from .._design.properties import spans_constant
from .._formula.formula import Formula
from .._saving.states import stamped, unstamped
from .._utils.typing import Array
from .convert import as_design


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
    """The validated arrays of a model, with their names and the formula that made them."""

    # Plain attributes, in place of statsmodels' properties that derive them from the arrays.
    xnames: Any = None
    ynames: Any = None
    row_labels: Any = None

    frame: Any
    fitted_formula: Formula | None = None
    given_names: list[Any] | None = None  # a DataFrame's columns, by which new data are matched

    def __init__(
        self, endog: Array, design: DesignMatrix, constants: dict[int, float], hasconst: Any
    ) -> None:
        self.endog, self._design = endog, design
        self._cache: dict[str, Any] = {}
        nonzero = [j for j, value in constants.items() if value != 0 and hasconst is not False]
        ones = [j for j in nonzero if constants[j] == 1]
        self.const_idx = (ones or nonzero)[0] if nonzero else None
        if nonzero or hasconst is not None:
            self.k_constant = int(bool(nonzero or hasconst))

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
        if self.fitted_formula is None:
            raise AttributeError("The model was not made from a formula.")
        return self.fitted_formula.spec

    design_info = model_spec  # its name before statsmodels 0.15

    def _labelled(self, values: Array, names: Any) -> Any:
        return values

    def __copy__(self) -> "ArrayData":
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        state = stamped(self.__dict__, without=("orig_endog", "orig_exog"))
        if self.fitted_formula is not None and self.frame is not None:
            columns = {name: _bare(self.frame[name]) for name in self.fitted_formula.columns}
            state["frame"] = (columns, self.frame.index)
        elif self.fitted_formula is not None:  # the data were removed
            state["fitted_formula"] = self.fitted_formula.without_rows()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore(state)
        if state.get("frame") is not None:
            columns, index = state["frame"]
            self.frame = pd.DataFrame(
                {name: pd.Series(values, dtype=values.dtype) for name, values in columns.items()},
                index=pd.RangeIndex(len(index)),
            ).set_axis(index)


def _bare(column: pd.Series) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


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
