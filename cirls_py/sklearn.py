"""Constrained GLMs as scikit-learn estimators."""

import inspect
import re
import sys
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.genmod import families
from statsmodels.genmod.families import Family
from statsmodels.genmod.families.links import Link

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.metrics import accuracy_score, r2_score
    from sklearn.utils import Tags
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "cirls_py.sklearn needs scikit-learn 1.6 or later, which comes with the extra 'sklearn': "
        "pip install 'cirls-py[sklearn]'"
    ) from error

from ._data.convert import LabelledDesign, as_design, as_table
from ._likelihoods.glm.model import ConstrainedGLM
from ._model import STATED
from ._utils.errors import listing
from ._utils.typing import Array
from ._validation.numbers import as_floats

__all__ = ["ConstrainedGLMClassifier", "ConstrainedGLMRegressor"]

Matrix: TypeAlias = np.ndarray | sparse.csr_array | sparse.csr_matrix

_SELECTORS = "sklearn.feature_selection"
# Quoted text, or an innermost pair of brackets.
_ENCLOSED = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|[(\[{][^()\[\]{}'"`]*[)\]}]""")


class _Estimator(BaseEstimator):
    """Builds the model from `X`, fits it, and predicts means."""

    formula: str | None
    fit_intercept: bool
    # Estimators that were saved before these arguments existed have neither.
    exposure: str | int | None = None
    offset: str | int | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.formula is None
        return tags

    @property
    def coef_(self) -> Array:
        """The coefficients but for the intercept.

        scikit-learn's selectors take `coef_` for one figure a column of `X`, and have no other
        way to ask. They are given that, since a formula reorders, splits and omits columns.
        """
        if "coef_" not in vars(self):
            raise AttributeError(f"This {type(self).__name__} has no coef_ until it is fitted.")
        if sys._getframe(1).f_globals.get("__name__", "").startswith(_SELECTORS):
            return self._sizes_by_column()
        return vars(self)["coef_"]

    @coef_.setter
    def coef_(self, values: Array) -> None:
        self.__dict__["coef_"] = values

    def _sizes_by_column(self) -> Array:
        """Return for each column of `X` the length of the coefficients that involve it."""
        sizes = np.zeros(self.n_features_in_)
        if self.formula is None:
            sizes[self._feature_positions()] = np.abs(self.coef_)
            return sizes
        params = np.asarray(self.results_.params)
        for term in self.results_.model._terms().terms:
            variables = [name for factor in term.factors for name in factor.variables]
            involved = np.isin(self.feature_names_in_, variables)
            sizes[involved] += np.square(params[list(term.columns)]).sum()
        return np.sqrt(sizes)

    def _fit(self, X: Any, y: Array, family: Family | None, sample_weight: Any) -> Self:
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise TypeError(f"fit_intercept must be True or False, not {self.fit_intercept!r}.")
        X = self._checked(X, reset=True)
        check_consistent_length(X, y)
        # As everywhere in scikit-learn, rows are matched by position.
        weights = None if sample_weight is None else np.asarray(sample_weight)
        data = {"family": family, "var_weights": weights, **self._exposure_and_offset(X)}
        stated = {name: getattr(self, name) for name in STATED}
        if self.formula is None:
            model = self._from_columns(self._features(X), y, data, stated)
            has_intercept = self.fit_intercept
        else:
            model = self._from_formula(X, y, data, stated)
            has_intercept = model.exog_names[0] == "Intercept"
        self.results_ = model.fit()
        params = np.array(self.results_.params)
        first = 1 if has_intercept else 0
        self.intercept_ = params[0] if has_intercept else 0.0
        self.coef_ = params[first:]
        self.coef_names_ = np.array(model.exog_names[first:], dtype=object)
        return self

    def _checked(self, X: Any, reset: bool) -> Any:
        if self.formula is None:
            return validate_data(self, X, reset=reset, accept_sparse="csr", dtype=np.float64)
        X = as_table(X, "With a formula, X")[0]
        # New rows need only the formula's own columns, which the model finds by name.
        return validate_data(self, X, skip_check_array=True) if reset else X

    def _offset_positions(self) -> dict[str, int]:
        """Return where the exposure and the offset, if named, stood in the `X` of the fit."""
        names = list(getattr(self, "feature_names_in_", ()))
        count = self.n_features_in_
        positions = {}
        for argument, column in (("exposure", self.exposure), ("offset", self.offset)):
            if column is None:
                continue
            is_position = isinstance(column, Integral) and not isinstance(column, bool)
            if isinstance(column, str) and column in names:
                positions[argument] = names.index(column)
            elif is_position and -count <= int(column) < count:
                positions[argument] = int(column) % count
            else:
                choices = f"one of {listing(names)}, or " if names else ""
                raise ValueError(
                    f"{argument} must name a column of X, not be {column!r:.60}. Expected "
                    f"{choices}a position from 0 to {count - 1}."
                )
        return positions

    def _feature_positions(self) -> Array:
        return np.delete(np.arange(self.n_features_in_), list(self._offset_positions().values()))

    def _features(self, X: Matrix) -> Matrix:
        return X[:, self._feature_positions()] if self._offset_positions() else X

    def _exposure_and_offset(self, X: Matrix | pd.DataFrame) -> dict[str, Array]:
        found = {}
        for argument, j in self._offset_positions().items():
            if not isinstance(X, pd.DataFrame):
                found[argument] = as_design(X[:, [j]], "X").column(0)
                continue
            name = self.feature_names_in_[j] if hasattr(self, "feature_names_in_") else j
            if name not in X.columns:
                raise ValueError(f"X lacks the column {name!r}, which holds the {argument}.")
            found[argument] = as_floats(X[name], argument)
        return found

    def _from_formula(
        self, X: pd.DataFrame, y: Array, data: dict[str, Any], stated: dict[str, Any]
    ) -> ConstrainedGLM:
        if not isinstance(self.formula, str) or _has_two_sides(self.formula):
            raise ValueError(
                f"formula must be a right-hand side, such as 'bs(age, df=5) + C(region)', not "
                f"{self.formula!r}. The response is fit's y."
            )
        response = _unused("y", [*X.columns, self.formula])
        text = f"{response} ~ {self.formula}{'' if self.fit_intercept else ' - 1'}"
        table = X.assign(**{response: y})
        return ConstrainedGLM.from_formula(text, table, eval_env=_variables(), **data, **stated)

    def _from_columns(
        self, X: Matrix, y: Array, data: dict[str, Any], stated: dict[str, Any]
    ) -> ConstrainedGLM:
        if not X.shape[1]:
            raise ValueError("X has no column besides the exposure or offset; use formula='1'.")
        if hasattr(self, "feature_names_in_"):
            names = list(self.feature_names_in_[self._feature_positions()])
        else:
            names = [f"x{j + 1}" for j in range(X.shape[1])]
        alone = ConstrainedGLM(y, _labelled(X, names), **data, **stated)
        if not self.fit_intercept:
            return alone
        # The constraints and penalties were read against the columns of X alone.
        names.insert(0, _unused("const", names))
        model = ConstrainedGLM(y, _labelled(_after(1.0, X), names), **data)
        rows = alone._polyhedron
        model._polyhedron = replace(rows, C=_after(0.0, rows.C), names=names)
        model._penalties = [
            penalty._replace(root=_after(0.0, penalty.root)) for penalty in alone._penalties
        ]
        return model

    def _mean(self, X: Any) -> Array:
        check_is_fitted(self, "results_")
        X = self._checked(X, reset=False)
        offsets = self._exposure_and_offset(X)
        if self.formula is None:
            X = self._features(X)
            if len(self.results_.params) > X.shape[1]:
                X = _after(1.0, X)
        return np.array(self.results_.predict(X, **offsets))


class ConstrainedGLMRegressor(RegressorMixin, _Estimator):
    """A generalised linear model under constraints, as a scikit-learn regressor.

    Parameters
    ----------
    formula : str, optional
        A right-hand side over the columns of a DataFrame `X`. Without one, the columns of `X` are
        the design, and constraints refer to them alone, by name or position. An array's columns
        are named x1, x2 and so on.
    family : statsmodels family, optional
        By default Gaussian.
    constraints, Cmat, lb, ub, penalty
        As in `ConstrainedGLM`.
    fit_intercept : bool, default True
    exposure, offset : str or int, optional
        A column of `X`, by name or position, in `fit` and `predict` alike. It is then no feature.

    Attributes
    ----------
    coef_ : ndarray
        The coefficients but for the intercept, in the order of the design.
    coef_names_ : ndarray
        Their names.
    intercept_ : float
    results_ : ConstrainedGLMResults

    Examples
    --------
    >>> model = ConstrainedGLMRegressor(constraints="x1 <= x2 <= x3", fit_intercept=False)
    >>> model.fit(np.eye(3), [1, 3, 2]).coef_
    array([1. , 2.5, 2.5])
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        family: Family | None = None,
        constraints: Any = None,
        Cmat: Any = None,
        lb: Any = None,
        ub: Any = None,
        penalty: Any = None,
        fit_intercept: bool = True,
        exposure: str | int | None = None,
        offset: str | int | None = None,
    ) -> None:
        self.formula = formula
        self.family = family
        self.constraints = constraints
        self.Cmat = Cmat
        self.lb = lb
        self.ub = ub
        self.penalty = penalty
        self.fit_intercept = fit_intercept
        self.exposure = exposure
        self.offset = offset

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = not isinstance(self.family, families.Gaussian | None)
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model; `sample_weight` is its `var_weights`."""
        return self._fit(X, validate_data(self, y=y, y_numeric=True), self.family, sample_weight)

    def predict(self, X: Any) -> Array:
        """Return the mean at each row."""
        return self._mean(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R squared on the complete rows, which are those that `fit` would use."""
        means = self.predict(X)
        return _score(r2_score, y, means, sample_weight, complete=~np.isnan(means))


class ConstrainedGLMClassifier(ClassifierMixin, _Estimator):
    """A binomial model under constraints, as a scikit-learn classifier of two classes.

    It models the probability of ``classes_[1]``, so that is the class that a shape refers to.

    Parameters
    ----------
    link : statsmodels link, optional
        By default the logit.
    formula, constraints, Cmat, lb, ub, penalty, fit_intercept, exposure, offset
        As in `ConstrainedGLMRegressor`.

    Attributes
    ----------
    classes_ : ndarray
    coef_, coef_names_, intercept_, results_
        As in `ConstrainedGLMRegressor`.

    Examples
    --------
    >>> model = ConstrainedGLMClassifier(constraints="x1 >= 0")
    >>> model.fit([[0], [1], [2], [3]], ["yes", "no", "yes", "no"]).predict_proba([[9]]).round(2)
    array([[0.5, 0.5]])
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        link: Link | None = None,
        constraints: Any = None,
        Cmat: Any = None,
        lb: Any = None,
        ub: Any = None,
        penalty: Any = None,
        fit_intercept: bool = True,
        exposure: str | int | None = None,
        offset: str | int | None = None,
    ) -> None:
        self.formula = formula
        self.link = link
        self.constraints = constraints
        self.Cmat = Cmat
        self.lb = lb
        self.ub = ub
        self.penalty = penalty
        self.fit_intercept = fit_intercept
        self.exposure = exposure
        self.offset = offset

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model; `sample_weight` is its `var_weights`."""
        y = validate_data(self, y=y)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) != 2:
            found = "1 class" if len(classes) == 1 else f"{len(classes)} classes"
            raise ValueError(
                f"Only binary classification is supported. y has {found}; for more than two, use "
                "OneVsRestClassifier."
            )
        self._fit(X, codes, families.Binomial(self.link), sample_weight)
        self.classes_ = classes
        return self

    def predict_proba(self, X: Any) -> Array:
        """Return the probabilities of the two classes, in the order of `classes_`."""
        second = self._mean(X).clip(0, 1)  # a link such as the log can leave that range
        return np.column_stack([1 - second, second])

    def predict(self, X: Any) -> Array:
        """Return the likelier class at each row."""
        second = self._mean(X)
        if np.isnan(second).any():
            raise ValueError(
                "X has missing values (NaN), or too short a history for its lags, so some rows "
                "have no class. Fill in the values, or use predict_proba, which is NaN there."
            )
        return self._likelier(second)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy on the complete rows, which are those that `fit` would use."""
        second = self._mean(X)
        classes = self._likelier(second)
        return _score(accuracy_score, y, classes, sample_weight, complete=~np.isnan(second))

    def _likelier(self, second: Array) -> Array:
        return self.classes_[np.where(second > 0.5, 1, 0)]


def _score(
    metric: Callable[..., float], y: Any, predicted: Array, weights: Any, complete: Array
) -> float:
    check_consistent_length(y, predicted, weights)
    if not complete.any():
        raise ValueError("Every row of X has a missing value, or too short a history for its lags.")
    weights = None if weights is None else np.asarray(weights)[complete]
    return metric(np.asarray(y)[complete], predicted[complete], sample_weight=weights)


def _has_two_sides(formula: str) -> bool:
    """Tell whether a tilde stands outside all brackets and quotes; inside, it is Python's not."""
    while _ENCLOSED.search(formula):
        formula = _ENCLOSED.sub("", formula)
    return "~" in formula


def _after(value: float, matrix: Matrix) -> Any:
    """Return a dense or sparse matrix with a first column of this value."""
    column = np.full((matrix.shape[0], 1), value)
    if isinstance(matrix, np.ndarray):
        return np.hstack([column, matrix])
    return sparse.hstack([column, matrix])


def _labelled(X: Matrix, names: list[str]) -> LabelledDesign:
    return LabelledDesign(as_design(X, "X"), names, pd.RangeIndex(X.shape[0]))


def _unused(name: str, taken: list[object]) -> str:
    words = {word for text in taken for word in re.findall(r"\w+", str(text))}
    while name in words:
        name += "_"
    return name


def _variables() -> dict[str, Any]:
    """Return what a formula may use: np, pd, and the variables of scikit-learn's caller."""
    frame: Any = inspect.currentframe()
    libraries = ("cirls_py", "sklearn", "joblib", "contextlib", "functools")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in libraries:
        frame = frame.f_back
    return {"np": np, "pd": pd} | frame.f_globals | dict(frame.f_locals)
