"""Constrained GLMs as scikit-learn estimators."""

import inspect
import re
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.genmod import families

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "cirls_py.sklearn needs scikit-learn 1.6 or later, which comes with the extra 'sklearn': "
        "pip install 'cirls-py[sklearn]'"
    ) from error

from ._data.convert import LabelledDesign, as_design, as_table
from ._model import ConstrainedGLM
from ._utils.typing import Array

__all__ = ["ConstrainedGLMClassifier", "ConstrainedGLMRegressor"]

_MODEL_ARGUMENTS = ("constraints", "Cmat", "lb", "ub", "penalty")


class _Estimator(BaseEstimator):
    """Builds the model from `X`, fits it, and predicts means."""

    formula: str | None
    fit_intercept: bool

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.formula is None
        return tags

    def _fit(self, X: Any, y: Array, family: Any, sample_weight: Any) -> Self:
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise TypeError(f"fit_intercept must be True or False, not {self.fit_intercept!r}.")
        X = self._checked(X, reset=True)
        check_consistent_length(X, y)
        # As everywhere in scikit-learn, rows are matched by position.
        weights = None if sample_weight is None else np.asarray(sample_weight)
        arguments = {name: getattr(self, name) for name in _MODEL_ARGUMENTS}
        build = self._from_columns if self.formula is None else self._from_formula
        model, intercept = build(X, y, {"family": family, "var_weights": weights}, arguments)
        self.results_ = model.fit()
        params = np.array(self.results_.params)
        self.intercept_, self.coef_ = params[0] if intercept else 0.0, params[int(intercept) :]
        return self

    def _checked(self, X: Any, reset: bool) -> Any:
        if self.formula is None:
            return validate_data(self, X, reset=reset, accept_sparse="csr", dtype=np.float64)
        X = as_table(X, "With a formula, X")[0]
        # New rows need only the formula's own columns, which the model finds by name.
        return validate_data(self, X, skip_check_array=True) if reset else X

    def _from_formula(self, X: Any, y: Array, data: dict, arguments: dict) -> tuple[Any, bool]:
        if not isinstance(self.formula, str) or self.formula.partition("~")[2]:
            raise ValueError(
                f"formula must be a right-hand side, such as 'bs(age, df=5) + C(region)', not "
                f"{self.formula!r}. The response is fit's y."
            )
        response = _unused("y", [*X.columns, self.formula])
        text = f"{response} ~ {self.formula}{'' if self.fit_intercept else ' - 1'}"
        table = X.assign(**{response: y})
        model = ConstrainedGLM.from_formula(text, table, eval_env=_variables(), **data, **arguments)
        return model, model.exog_names[0] == "Intercept"

    def _from_columns(self, X: Any, y: Array, data: dict, arguments: dict) -> tuple[Any, bool]:
        numbered = [f"x{j + 1}" for j in range(X.shape[1])]
        names = list(getattr(self, "feature_names_in_", numbered))
        alone = ConstrainedGLM(y, _frame(X, names), **data, **arguments)
        if not self.fit_intercept:
            return alone, False
        # The constraints and penalties were read against the columns of X alone.
        names.insert(0, _unused("const", names))
        model, rows = ConstrainedGLM(y, _frame(_after(1.0, X), names), **data), alone._polyhedron
        model._polyhedron = replace(rows, C=_after(0.0, rows.C), names=names)
        model._penalties = [
            (label, _after(0.0, root), lam) for label, root, lam in alone._penalties
        ]
        return model, True

    def _mean(self, X: Any) -> Array:
        check_is_fitted(self, "results_")
        X = self._checked(X, reset=False)
        if self.formula is None and len(self.results_.params) > len(self.coef_):
            X = _after(1.0, X)
        return np.array(self.results_.predict(X))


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

    Attributes
    ----------
    coef_ : ndarray
        The coefficients but for the intercept.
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
        family: Any = None,
        constraints: Any = None,
        Cmat: Any = None,
        lb: Any = None,
        ub: Any = None,
        penalty: Any = None,
        fit_intercept: bool = True,
    ) -> None:
        self.formula, self.family, self.fit_intercept = formula, family, fit_intercept
        self.constraints, self.Cmat, self.lb, self.ub = constraints, Cmat, lb, ub
        self.penalty = penalty

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = not isinstance(self.family, families.Gaussian | None)
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model; `sample_weight` is its `var_weights`."""
        return self._fit(X, validate_data(self, y=y, y_numeric=True), self.family, sample_weight)

    def predict(self, X: Any) -> Array:
        """Return the mean at each row."""
        return self._mean(X)


class ConstrainedGLMClassifier(ClassifierMixin, _Estimator):
    """A binomial model under constraints, as a scikit-learn classifier of two classes.

    It models the probability of ``classes_[1]``, so that is the class that a shape refers to.

    Parameters
    ----------
    link : statsmodels link, optional
        By default the logit.
    formula, constraints, Cmat, lb, ub, penalty, fit_intercept
        As in `ConstrainedGLMRegressor`.

    Attributes
    ----------
    classes_ : ndarray
    coef_, intercept_, results_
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
        link: Any = None,
        constraints: Any = None,
        Cmat: Any = None,
        lb: Any = None,
        ub: Any = None,
        penalty: Any = None,
        fit_intercept: bool = True,
    ) -> None:
        self.formula, self.link, self.fit_intercept = formula, link, fit_intercept
        self.constraints, self.Cmat, self.lb, self.ub = constraints, Cmat, lb, ub
        self.penalty = penalty

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model; `sample_weight` is its `var_weights`."""
        check_classification_targets(y := validate_data(self, y=y))
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) != 2:
            raise ValueError(
                f"Only binary classification is supported. y has {len(classes)} "
                f"class{'es' * (len(classes) > 1)}; for more, use OneVsRestClassifier."
            )
        self._fit(X, codes, families.Binomial(self.link), sample_weight).classes_ = classes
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
                "X has missing values (NaN), so some rows have no class. Fill them in."
            )
        return self.classes_[(second > 0.5).astype(int)]


def _after(value: float, matrix: Any) -> Any:
    """Return a dense or sparse matrix with a first column of this value."""
    column = np.full((matrix.shape[0], 1), value)
    stack: Any = sparse.hstack if sparse.issparse(matrix) else np.hstack
    return stack([column, matrix])


def _frame(X: Any, names: list[str]) -> LabelledDesign:
    return LabelledDesign(as_design(X, "X"), names, pd.RangeIndex(X.shape[0]))


def _unused(name: str, taken: list[Any]) -> str:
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
