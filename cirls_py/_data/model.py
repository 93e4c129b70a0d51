"""A statsmodels GLM whose construction is validated, fast and picklable."""

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from .._design import properties as design
from .._design.matrix import CompactMatrix, DenseMatrix, DesignMatrix
from .._formula.names import caller_scopes
from .._saving.states import stamped
from .._utils.typing import Array
from . import checks, inputs, prediction
from .container import ArrayData, HoldsDesign, LabelledData
from .convert import LABELLED, as_design, column_names, has_sparse_columns, to_pandas
from .rows import RowSelection

_EXTRAS = ("offset", "exposure", "freq_weights", "var_weights")

# statsmodels 0.14 marks an absent offset by having no such attribute; 0.15 sets it to None.
_KEEPS_ABSENT_OFFSET = hasattr(GLM, "offset_name")

# What `remove_data` sets to None.
_BY_ROW = (
    *_EXTRAS,
    *("endog", "exog", "weights", "mu", "iweights", "n_trials", "_offset_exposure"),
    *("_rows", "_frame_rows", "data.endog", "data.exog", "data.orig_endog", "data.orig_exog"),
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
            params, exog = as_design(exog, "exog").matvec(np.asarray(params)), 1.0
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
    """A GLM with statsmodels' arguments and attributes, built in one read of the design.

    ``GLM.__init__`` is not called: it takes up to three SVDs of the design. A row with no
    weight stays in the arrays, with ``freq_weights`` 0 and ``var_weights`` and ``n_trials`` 1,
    which makes statsmodels' formulas give what they would without the row.
    """

    # The codes of the factors whose unseen levels are predicted at the mean of their levels.
    _pooled: frozenset[str] = frozenset()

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
        origin: inputs.Origin | None = kwargs.pop("_origin", None)
        self.hasconst = kwargs.pop("hasconst", None)
        # statsmodels passes n_trials when it rebuilds a binomial model from its proportions.
        given = zip(
            (*_EXTRAS, "n_trials"),
            (offset, exposure, freq_weights, var_weights, kwargs.pop("n_trials", None)),
        )
        if kwargs:
            checks.reject_keywords(type(self), kwargs)
        self.family = checks.own_family(family)
        extras = {name: values for name, values in given if values is not None}
        by_label = isinstance(endog, LABELLED) or isinstance(exog, LABELLED)
        endog, exog = to_pandas(endog), to_pandas(exog)
        drop = checks.missing_option(missing) == "drop"
        y, matrix, vectors, rows = inputs.from_arrays(endog, exog, extras, drop, by_label)
        self._rows: RowSelection = origin.rows if origin else rows
        self._frame_rows = origin.frame_rows if origin else None
        self.nobs, self._design = len(y), matrix

        xnames, constants = self._check_design(matrix, column_names(exog))
        for name, values in vectors.items():
            checks.require_finite(values, name, rows)
        for name in _EXTRAS:
            label = (getattr(extras[name], "name", None) or name) if name in extras else None
            self.__dict__.update({f"_has_{name}": name in extras, f"_{name}_name": label})
        self._set_offset(vectors.get("offset"), vectors.get("exposure"))
        ynames = column_names(endog) or (
            ["y"] if y.shape[1] == 1 else [f"y{j + 1}" for j in range(y.shape[1])]
        )
        y = self._set_response_and_weights(y, ynames, vectors)
        container = LabelledData if rows.index is not None else ArrayData
        self.data = container(y, matrix, constants, self.hasconst)
        self.data.xnames, self.data.ynames = xnames, ynames if y.ndim == 2 else ynames[0]
        self._record_source(exog, rows, origin, drop)
        self.__dict__.update(self._bookkeeping())

    def _record_source(self, exog: Any, rows: RowSelection, origin: Any, drop: bool) -> None:
        """Note the labels, the table and the formula, and which rows were dropped."""
        self.data.row_labels = rows.index
        if isinstance(exog, LABELLED) and not isinstance(exog, pd.Series):
            self.data.given_names = list(self.data.xnames)
        copied = origin or not (
            isinstance(exog, pd.DataFrame) and isinstance(self._design, DenseMatrix)
        )
        if not copied and np.may_share_memory(self.exog, exog.iloc[:, 0]):
            # While this view lives, pandas copies before it writes to the caller's table.
            self.data.orig_exog = exog.copy(deep=False)
        if origin:
            self.formula = self.data.formula = origin.formula.text
            self.data.fitted_formula, self.data.frame = origin.formula, origin.frame
        if drop or origin:
            kept = origin.frame_rows if origin else rows.positions
            every = np.arange(len(origin.frame) if origin else (rows.source or rows).count)
            self.data.missing_row_idx = [] if kept is None else np.delete(every, kept).tolist()

    def _check_design(self, matrix: DesignMatrix, names: Any) -> tuple[list[Any], dict[int, float]]:
        """Check that the design is finite; return its columns' names and the constant ones."""
        sums = design.column_sums(matrix)
        for j in (~np.isfinite(sums)).nonzero()[0].tolist():
            what = f"Column {repr(names[j]) if names else j} of exog"
            checks.require_finite(matrix.column(j), what, self._rows)
            raise ValueError(f"{what} is too large to compute with; change its units.")
        constants = design.constant_columns(matrix, sums, zeros=not names)
        return names or design.default_names(len(sums), list(constants)), constants

    def _set_offset(self, offset: Array | None, exposure: Array | None) -> None:
        self._offset_exposure = 0.0 if offset is None else offset
        if exposure is not None:
            checks.require_log_link(self.family)
            checks.require(exposure > 0, exposure, "exposure must be positive", self._rows)
            exposure = np.log(exposure)  # statsmodels keeps the logarithm under this name
            self._offset_exposure = self._offset_exposure + exposure
        self.offset, self.exposure = offset, exposure
        self._mark_absent_offset()

    def _mark_absent_offset(self) -> None:
        for name in ("offset", "exposure"):
            if not getattr(self, f"_has_{name}"):
                setattr(self, name, None)
                if not _KEEPS_ABSENT_OFFSET:
                    delattr(self, name)

    def _set_response_and_weights(
        self, y: Array, names: list[Any], vectors: dict[str, Array]
    ) -> Array:
        """Set the response, weights and trials; return the response as counts if it came so."""
        used = None
        for name in ("freq_weights", "var_weights", "n_trials"):
            if (values := vectors.get(name)) is not None:
                checks.require(values >= 0, values, f"{name} must be non-negative", self._rows)
                used = values > 0 if used is None else used & (values > 0)
        if used is not None and not used.any():
            raise checks.NoRowsError("All weights are zero, so there is nothing to fit.")
        y = checks.checked_response(y, names, self.family, used, self._rows)
        ones = np.ones(self.nobs)
        ones.flags.writeable = False  # several attributes may share it
        freq, var = vectors.get("freq_weights", ones), vectors.get("var_weights", ones)
        trials = vectors.get("n_trials", ones)
        if y.shape[1] == 2:
            trials = y[:, 0] + y[:, 1]
            used = trials > 0 if used is None else used & (trials > 0)
            if not used.any():
                raise checks.NoRowsError(
                    "Every row has zero trials or zero weight: there is nothing to fit."
                )
        if used is not None and not used.all():
            freq, var = np.where(used, freq, 0.0), np.where(used, var, 1.0)
            trials = np.where(trials > 0, trials, 1.0)
        self.endog = y[:, 0] / trials if y.shape[1] == 2 else y[:, 0]
        self.freq_weights, self.var_weights, self.n_trials = freq, var, trials
        self.iweights = freq if var is ones else freq * var
        self.wnobs = self.nobs if freq is ones else freq.sum()
        if isinstance(self.family, families.Binomial):
            self.family.n = trials if y.shape[1] == 2 or "n_trials" in vectors else 1
        return y if y.shape[1] == 2 else self.endog

    def _bookkeeping(self) -> dict[str, Any]:
        """Return the attributes in which statsmodels keeps track of a new model."""
        init_keys, by_row = [*_EXTRAS, "family"], list(_BY_ROW)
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
        drop = checks.missing_option(kwargs.pop("missing", "drop")) == "drop"
        extras = {name: kwargs[name] for name in _EXTRAS if kwargs.get(name) is not None}
        endog, exog, vectors, origin = inputs.from_table(
            formula, data, subset, drop_cols, extras, drop, scopes
        )
        return cls(endog, exog, _origin=origin, **(kwargs | vectors))

    @cached_property
    def _rank(self) -> int:
        if self._design is None:
            raise AttributeError("The rank of the design is unknown: the data were removed.")
        return design.rank(self._design, self.freq_weights > 0)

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
        """Return values at the model's length, given at that or the data's full length."""
        if self._rows is None:
            raise ValueError(f"{what} cannot be matched to the rows: the data were removed.")
        return np.asarray(self._rows.align(values, what))

    def _prediction_rows(
        self, exog: Any, transform: bool = True, exposure: Any = None, offset: Any = None
    ) -> prediction.PredictionRows:
        """Return the rows of a prediction: those of new data, or the model's own for None."""
        formula = self.data.fitted_formula
        if exog is None:
            if self._design is None:
                raise ValueError("This needs the model's data, which remove_data has removed.")
            own = getattr(self, "exposure", None), getattr(self, "offset", None)
            table = formula and self.data.frame
            total = prediction.total_offset(self._rows, table, self.family, exposure, offset, own)
            return prediction.PredictionRows(self._design, total, self.data.row_labels)
        if transform and formula is not None:
            matrix, index = formula.apply(to_pandas(exog), self._pooled)
        else:
            matrix, index = prediction.new_design(
                exog, self.data.given_names, len(self.data.xnames)
            )
        return prediction.at_new_rows(matrix, index, exog, self.family, exposure, offset)

    def _plain_glm(self, rank: int | None = None) -> GLM:
        """Return a plain GLM on the same arrays. Passing the design's rank saves finding it."""
        rank = self._rank if rank is None else rank
        compact = isinstance(self._design, CompactMatrix)
        plain: Any = object.__new__(CompactGLM if compact else GLM)
        vars(plain).update({name: self.__dict__[name] for name in _PLAIN if name in self.__dict__})
        vars(plain).update(self._bookkeeping())
        plain.exog, plain.k_constant = self._design if compact else self.exog, self.k_constant
        plain.df_model, plain.df_resid = rank - 1, self.wnobs - rank
        # Shallow copies, so that `remove_data` on one model leaves the other whole.
        plain.data, plain.family = copy.copy(self.data), copy.copy(self.family)
        if _KEEPS_ABSENT_OFFSET and not compact and self.exog is not None:
            plain._tmp_like_exog = np.zeros(self.exog.shape)  # takes no memory until written
            plain._data_attr.append("_tmp_like_exog")
        return plain

    def _twin(self) -> Self:
        """Return a model on the same arrays, whose attributes can change apart from these."""
        twin = object.__new__(type(self))
        twin.__dict__.update(
            self.__dict__, data=copy.copy(self.data), family=copy.copy(self.family)
        )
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
