"""A statsmodels GLM whose construction is validated, fast and picklable."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from ..._data import checks
from ..._data.convert import as_design, has_sparse_columns
from ..._data.dataset import Dataset
from ..._data.prediction import PredictionRows
from ..._data.rows import RowSelection
from ..._data.table import read_table
from ..._design import properties
from ..._design.matrix import CompactMatrix, DenseMatrix
from ..._formula.names import caller_scopes
from ..._saving.states import stamped
from ..._utils.typing import Array
from ..absorbed.arguments import absorbed_factors
from . import arguments
from .response import WeightedResponse, read_response
from .statsmodels_data import ArrayData, HoldsDesign, LabelledData

_EXTRAS = ("offset", "exposure", "freq_weights", "var_weights")

# statsmodels 0.14 marks an absent offset by having no such attribute; 0.15 sets it to None.
_KEEPS_ABSENT_OFFSET = hasattr(GLM, "offset_name")

# What `remove_data` sets to None.
_BY_ROW = (
    *_EXTRAS,
    *("endog", "exog", "weights", "mu", "iweights", "n_trials", "_offset_exposure"),
    *("data.endog", "data.exog", "data.orig_endog", "data.orig_exog"),
    *("data.frame", "data.row_labels", "data.missing_row_idx"),
)

# All that a plain GLM has, apart from its data and degrees of freedom.
_PLAIN = (
    *_EXTRAS,
    *(f"_has_{name}" for name in _EXTRAS),
    *(f"_{name}_name" for name in _EXTRAS),
    *("endog", "family", "formula", "iweights", "n_trials", "nobs", "wnobs"),
    *("_offset_exposure", "hasconst"),
)


def predict_rows(
    rows: PredictionRows, params: Any, family: families.Family, *args: Any, **kwargs: Any
) -> Array:
    """Return statsmodels' prediction, given its arguments from `which` on."""
    model = object.__new__(GLM)  # at new rows its method needs nothing but a family
    model.family = family
    return model.predict(rows.predictor(params), 1.0, None, None, *args, **kwargs)


class CompactGLM(HoldsDesign, GLM):
    """statsmodels' GLM, but for building a dense design only when a method reads `exog`."""

    def predict(self, params: Any, exog: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Predict from coefficients and rows of the design, as in statsmodels' `GLM`."""
        # statsmodels takes the product of `exog` and `params`, so 1 and the product will do.
        if (
            sparse.issparse(exog)
            or has_sparse_columns(exog)
            or isinstance(exog, DenseMatrix | CompactMatrix)
        ):
            product = as_design(exog, "exog").matvec(np.asarray(params))
            return super().predict(product, 1.0, *args, **kwargs)
        if exog is not None or not isinstance(self._design, CompactMatrix):
            return super().predict(params, exog, *args, **kwargs)
        stand_in = object.__new__(GLM)
        vars(stand_in).update(vars(self), exog=1.0)
        return stand_in.predict(self._design.matvec(np.asarray(params)), None, *args, **kwargs)

    def _discard(self, value: Any = None) -> None:
        """Ignore statsmodels' setting and deleting of its scratch space."""

    # Scratch space for statsmodels' `hessian`, made when needed and never kept.
    _tmp_like_exog = property(lambda self: np.empty_like(self.exog), _discard, _discard)


class CheckedGLM(CompactGLM):
    """A `Dataset` and a family, under the arguments and attributes of statsmodels' GLM.

    ``GLM.__init__`` is not called: it takes up to three SVDs of the design.
    """

    _data_attr: list[str]

    def __init__(
        self,
        endog: Any,
        exog: Any,
        family: Any = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        missing: str = "none",
        **kwargs: Any,
    ) -> None:
        origin = kwargs.pop("_origin", None)
        labels = kwargs.pop("_labels", None)
        self.hasconst = kwargs.pop("hasconst", None)
        numbers = {
            "offset": offset,
            "exposure": exposure,
            "freq_weights": freq_weights,
            "var_weights": var_weights,
            # statsmodels passes n_trials when it rebuilds a binomial model from its proportions.
            "n_trials": kwargs.pop("n_trials", None),
        }
        if kwargs:
            arguments.reject_keywords(type(self), kwargs)
        self.family = arguments.own_family(family)
        dataset = Dataset.from_arrays(
            endog, exog, numbers=numbers, labels=labels, missing=missing, origin=origin
        )
        self._adopt(dataset)
        if origin is not None:
            self.formula = origin.table.formula.text
            self.data.missing_row_idx = _left_out(origin.table.complete, dataset.missing.total)
        elif missing == "drop":
            assert dataset.rows is not None
            self.data.missing_row_idx = _left_out(dataset.rows.positions, dataset.missing.total)
        if origin is None and self._shares_memory_with(exog):
            # While this view lives, pandas copies before it writes to the caller's table.
            self.data.orig_exog = exog.copy(deep=False)

    def _adopt(self, dataset: Dataset) -> None:
        """Set statsmodels' attributes from what was read."""
        rows = dataset.rows
        assert rows is not None
        self.nobs = rows.count
        self._design = dataset.design
        for name in _EXTRAS:
            setattr(self, f"_has_{name}", name in dataset.numbers)
            setattr(self, f"_{name}_name", dataset.number_names.get(name))
        self._set_offset(dataset.numbers.get("offset"), dataset.numbers.get("exposure"), rows)
        response = read_response(dataset, self.family)
        self._set_response(response)
        if isinstance(self.family, families.Binomial):
            has_trials = response.counts is not None or "n_trials" in dataset.numbers
            self.family.n = response.n_trials if has_trials else 1
        container = ArrayData if rows.index is None else LabelledData
        as_given = response.endog if response.counts is None else response.counts
        self.data = container(dataset, as_given, self.hasconst)
        self.__dict__.update(self._bookkeeping())

    @property
    def _dataset(self) -> Dataset:
        return self.data.dataset

    def _shares_memory_with(self, exog: Any) -> bool:
        if not (isinstance(exog, pd.DataFrame) and isinstance(self._design, DenseMatrix)):
            return False
        return np.may_share_memory(self.exog, exog.iloc[:, 0])

    def _set_offset(self, offset: Array | None, exposure: Array | None, rows: RowSelection) -> None:
        self._offset_exposure = 0.0 if offset is None else offset
        if exposure is not None:
            arguments.require_log_link(self.family)
            checks.require(exposure > 0, exposure, "exposure must be positive", rows)
            exposure = np.log(exposure)  # statsmodels keeps the logarithm under this name
            self._offset_exposure = self._offset_exposure + exposure
        self.offset = offset
        self.exposure = exposure
        self._mark_absent_offset()

    def _mark_absent_offset(self) -> None:
        for name in ("offset", "exposure"):
            if not getattr(self, f"_has_{name}"):
                setattr(self, name, None)
                if not _KEEPS_ABSENT_OFFSET:
                    delattr(self, name)

    def _set_response(self, response: WeightedResponse) -> None:
        self.endog = response.endog
        self.freq_weights = response.freq_weights
        self.var_weights = response.var_weights
        self.n_trials = response.n_trials
        self.iweights = response.iweights
        self.wnobs = response.wnobs

    def _bookkeeping(self) -> dict[str, Any]:
        """Return the attributes in which statsmodels keeps track of a new model."""
        init_keys = [*_EXTRAS, "family"]
        by_row = list(_BY_ROW)
        if self.hasconst is not None:
            init_keys.append("hasconst")
        if isinstance(self.family, families.Binomial):
            init_keys.append("n_trials")
            by_row.append("family.n")
        return {
            "_init_keys": init_keys,
            "_data_attr": by_row,
            "scaletype": None,
            "_optim_hessian": None,
        }

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> Self:
        """Create a model from a formula and a table.

        Parameters
        ----------
        formula : str
            The model, such as ``"y ~ bs(x, df=4) + C(g)"``. It may use the caller's variables
            and functions. A boolean response is modelled as the probability of True.
        data : DataFrame or dict
            A pandas or Polars table, or a dict of arrays.
        subset : array_like, optional
            The rows to use, as booleans or index labels.
        drop_cols : list of str, optional
            Columns to leave out of the design matrix.
        *args, **kwargs
            The model's other arguments. ``offset``, ``exposure``, ``freq_weights`` and
            ``var_weights`` may be names of columns, or have a value for every row of ``data``.
            ``absorb`` may name columns too, and the design then has no intercept.
            ``missing`` defaults to ``"drop"``. ``eval_env`` says where to find variables: a
            depth in the call stack, a dict, or -1 for nowhere.

        Returns
        -------
        model
            An instance of this class, on which later changes to ``data`` have no effect.

        Examples
        --------
        >>> import cirls_py as cirls
        >>> data = {"y": [1.0, 3.0, 2.0], "dose": [0, 1, 2]}
        >>> model = cirls.glm("y ~ C(dose)", data, constraints=cirls.shape("dose", "inc"))
        >>> model.fit().fittedvalues.round(2).tolist()
        [1.0, 2.5, 2.5]
        """
        for name, value in zip(("family", *_EXTRAS, "missing"), args):
            if name in kwargs:
                raise TypeError(f"from_formula() got multiple values for argument {name!r}.")
            kwargs[name] = value
        scopes = caller_scopes(kwargs.pop("eval_env", None))
        absorbed = absorbed_factors(kwargs.get("absorb"))
        arrays = read_table(
            formula,
            data,
            scopes,
            numbers={name: kwargs.get(name) for name in _EXTRAS},
            labels=absorbed,
            subset=subset,
            drop_cols=drop_cols,
            drop=checks.drops_missing(kwargs.pop("missing", "drop")),
            intercept=not absorbed,
        )
        if absorbed:
            kwargs["absorb"] = list(arrays.labels.values())
        return cls(arrays.endog, arrays.exog, _origin=arrays.origin, **(kwargs | arrays.numbers))

    @cached_property
    def _rank(self) -> int:
        if self._design is None:
            raise AttributeError("The rank of the design is unknown: the data were removed.")
        return properties.rank(self._design, self.freq_weights > 0)

    @cached_property
    def df_model(self) -> float:
        """The rank of the design, less one."""
        return self._rank - 1

    @cached_property
    def df_resid(self) -> float:
        """The number of observations, less the rank of the design."""
        return self.wnobs - self._rank

    @cached_property
    def k_constant(self) -> int:
        """1 if the design has a constant, or columns that combine to one, and otherwise 0."""
        return self.data.k_constant

    def _align_rows(self, values: Any, what: str) -> Array:
        return self._dataset.align(values, what)

    def _plain_glm(self, rank: float | None = None) -> GLM:
        """Return a plain GLM on the same arrays. Passing the design's rank saves finding it."""
        rank = self._rank if rank is None else rank
        compact = isinstance(self._design, CompactMatrix)
        plain: Any = object.__new__(CompactGLM if compact else GLM)
        vars(plain).update({name: self.__dict__[name] for name in _PLAIN if name in self.__dict__})
        vars(plain).update(self._bookkeeping())
        plain.exog = self._design if compact else self.exog
        plain.k_constant = self.k_constant
        plain.df_model = rank - 1
        plain.df_resid = self.wnobs - rank
        # Shallow copies, so that `remove_data` on one model leaves the other whole.
        plain.data = copy.copy(self.data)
        plain.family = copy.copy(self.family)
        if _KEEPS_ABSENT_OFFSET and not compact and self.exog is not None:
            plain._tmp_like_exog = np.zeros(self.exog.shape)  # takes no memory until written
            plain._data_attr.append("_tmp_like_exog")
        return plain

    def _twin(self) -> Self:
        """Return a model on the same arrays, whose attributes can change apart from these."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin.data = copy.copy(self.data)
        twin.family = copy.copy(self.family)
        return twin

    def _without_data(self) -> Self:
        twin = self._twin()
        for path in self._data_attr:
            owner, _, name = path.rpartition(".")
            setattr(getattr(twin, owner) if owner else twin, name, None)
        twin._mark_absent_offset()
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return stamped(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore(state)
        self._mark_absent_offset()
        if "_rows" in state:
            self._complete_dataset_of_format_2()

    def _complete_dataset_of_format_2(self) -> None:
        """Move to the dataset what formats 1 and 2 kept in the model."""
        rows = self.__dict__.pop("_rows")
        complete = self.__dict__.pop("_frame_rows")
        self._data_attr = [x for x in self._data_attr if x not in ("_rows", "_frame_rows")]
        given = [name for name in _EXTRAS if vars(self)[f"_has_{name}"]]
        numbers = {} if rows is None else {name: getattr(self, name) for name in given}
        if "exposure" in numbers:
            numbers["exposure"] = np.exp(numbers["exposure"])
        table = self._dataset.table
        self.data.dataset = replace(
            self._dataset,
            design=self._design,
            numbers=numbers,
            number_names={name: vars(self)[f"_{name}_name"] for name in given},
            rows=rows,
            table=None if table is None else replace(table, complete=complete),
        )


def _left_out(kept: Array | None, total: int) -> list[int]:
    return [] if kept is None else np.delete(np.arange(total), kept).tolist()
