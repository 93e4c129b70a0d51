"""All that a model needs besides its likelihood: the fit, the data, saving and plain results."""

from __future__ import annotations

import inspect
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from statsmodels.genmod.families.links import Link

from .._data.convert import as_table
from .._data.dataset import Dataset
from .._data.prediction import PredictionRows
from .._design.matrix import DesignMatrix
from .._fit.estimate import Scale
from .._formula.names import caller_scopes
from .._inference.sandwich import Sandwich, choose_sandwich
from .._inference.settings import checked_settings
from .._model import STATED, ConstrainedModel
from .._results.base import ConstrainedResults
from .._results.criteria import Responses
from .._results.likelihood_ratio import LikelihoodRatioTest
from .._results.prediction import Prediction
from .._results.summary import Header
from .._saving.states import stamped, unstamped
from .._terms.lookup import ModelTerms
from .._utils.errors import did_you_mean
from .._utils.typing import Array
from .._validation.options import checked_options, checked_start, unknown_keyword
from .protocol import Curvature, Likelihood

_READING = ("subset", "drop_cols", "missing")
_FOR_CLUSTERS = " For clusters write .fit(cov_type='cluster', cov_kwds={'groups': ...})."
# statsmodels' fits of these models take further keywords.
_FIT_HINTS = {"groups": _FOR_CLUSTERS, "method": " The fit is by Newton's method; leave it out."}


class LikelihoodModel(ConstrainedModel):
    """A model that is fitted through its `_new_likelihood` alone.

    Its keywords `constraints`, `Cmat`, `lb`, `ub` and `penalty` are those of `ConstrainedGLM`.
    """

    _results_class: ClassVar[type[ConstrainedResults]]

    def __init__(self, **stated: Any) -> None:
        for name in stated:
            if name not in STATED:
                raise _unknown_argument(name, type(self))
        self._made: Likelihood | None = None
        self._read_stated(**{name: stated.get(name) for name in STATED})

    def fit(
        self,
        start_params: Any = None,
        maxiter: int = 100,
        *,
        tol: float = 1e-8,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        disp: bool = False,
        qp_solver: Any = "hinge",
        qp_pars: dict[str, Any] | None = None,
        trace: bool = False,
        nsim: int = 10_000,
        seed: Any = 0,
        ci_method: str | None = None,
        **unknown: Any,
    ) -> Any:
        """Maximise the likelihood under the constraints.

        The arguments are those of `ConstrainedGLM.fit`; as there, `disp` has no effect. In
        `cov_kwds`, ``"groups"`` may be the name of a column.
        """
        for name in unknown:
            if name in _FIT_HINTS:
                hint = _FIT_HINTS[name]
                raise TypeError(f"fit() got an unexpected keyword argument {name!r}.{hint}")
            raise unknown_keyword(name, list(inspect.signature(self.fit).parameters))
        likelihood = self._likelihood()
        options = checked_options(maxiter, tol, qp_solver, qp_pars, trace)
        settings = checked_settings(nsim, seed, ci_method, likelihood.width)
        start = checked_start(start_params, self._polyhedron.names)
        sandwich = self._sandwich(cov_type, cov_kwds)
        if use_t is None:
            use_t = sandwich is not None and sandwich.wants_t
        outcome = self._solve(
            likelihood, options._replace(seed=settings.seed), start, self._scale_rule
        )
        return self._results_class(self, outcome, sandwich, bool(use_t), settings)

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood, with no regard to constraints or penalties."""
        return self._likelihood().log_likelihood(self._as_params(params))

    def score(self, params: Any) -> Array:
        """Return its gradient."""
        return self._likelihood().expand(self._as_params(params), Curvature.NONE).score

    def hessian(self, params: Any) -> Array:
        """Return its second derivatives."""
        expansion = self._likelihood().expand(self._as_params(params), Curvature.GRAM, True)
        assert expansion.information is not None
        return -expansion.information

    @property
    @abstractmethod
    def endog_names(self) -> str:
        """The name of the response."""

    @property
    @abstractmethod
    def exog_names(self) -> list[str]:
        """The names of all the coefficients."""

    @abstractmethod
    def _new_likelihood(self) -> Likelihood: ...

    @abstractmethod
    def _sandwich(self, cov_type: Any, cov_kwds: Any) -> Sandwich | None: ...

    @abstractmethod
    def _without_data(self) -> Self: ...

    @property
    def _scale_rule(self) -> Scale:
        return 1.0

    @property
    def _labels(self) -> pd.Index | None:
        return pd.Index(self.exog_names)

    @property
    def _has_data(self) -> bool:
        return True

    def _data_notes(self) -> list[str]:
        return []

    def _likelihood(self) -> Likelihood:
        if self._made is None:
            self._made = self._new_likelihood()
        return self._made

    def _twin(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _as_params(self, params: Any) -> Array:
        values = checked_start(params, self.exog_names)
        assert values is not None
        return values

    def __getstate__(self) -> dict[str, Any]:
        return stamped(vars(self) | {"_made": None, "_penalties": self._saved_penalties()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(unstamped(state))
        self._restore_penalties(state["_penalties"])


class Fact(NamedTuple):
    """A line of the summary's header: a label and a value on its left, and on its right."""

    left_label: str
    left: object
    right_label: str
    right: object


class FormulaResults(ConstrainedResults):
    """The results of a `FormulaModel`. A subclass adds `predict`, and `_facts` for the summary."""

    model: FormulaModel
    # From the linear predictor to what `get_prediction` gives; None leaves it as it is.
    _link: ClassVar[Link | None] = None

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *, offset: Any = None
    ) -> Prediction:
        """Return the linear predictor with its intervals; for `phreg`, the hazard ratio."""
        rows = self.model._prediction_rows(exog, offset, transform)
        return Prediction.at(rows, self._uncertainty, self.use_t, self._link)

    def compare_lr_test(self, restricted: Any) -> LikelihoodRatioTest:
        """Test a restricted model against this one, as a GLM's results do."""
        if isinstance(restricted, type(self)) and restricted.model._variant != self.model._variant:
            raise ValueError(
                f"One fit has {self.model._variant} and the other {restricted.model._variant}, so "
                "neither is a special case of the other. Fit both with the same."
            )
        return super().compare_lr_test(restricted)

    def _responses(self) -> Responses | None:
        dataset = self.model._dataset
        if dataset.rows is None or dataset.response is None:
            return None
        columns = [x for name, x in sorted(dataset.numbers.items()) if name != "offset"]
        columns += [dataset.labels[name].codes for name in sorted(dataset.labels)]
        return Responses(np.column_stack([dataset.response, *columns]), dataset.rows.index)

    def _predictor(self, rows: PredictionRows) -> Array:
        return rows.predictor(self._estimate.params[: rows.design.shape[1]])

    def _facts(self) -> list[Fact]:
        return []

    def _header(self) -> Header:
        left, right = super()._header()
        facts = self._facts()
        left[2:2] = [(fact.left_label, str(fact.left)) for fact in facts]
        right[1:1] = [(fact.right_label, str(fact.right)) for fact in facts]
        return Header(left, right)


class FormulaModel(LikelihoodModel):
    """A likelihood of a `Dataset`. A subclass checks the response and writes `_new_likelihood`."""

    _results_class: ClassVar[type[ConstrainedResults]] = FormulaResults

    def __init__(self, dataset: Dataset, **stated: Any) -> None:
        self._dataset = dataset
        if not (dataset.names or self._further_names):
            raise ValueError(
                "The formula leaves no coefficient to estimate, since this model has no intercept. "
                "Add a variable to its right side."
            )
        super().__init__(**stated)

    @classmethod
    def from_formula(cls, formula: Any, data: Any, **keywords: Any) -> Self:
        """Make the model from a formula and a table."""
        scopes = caller_scopes(keywords.pop("eval_env", None))
        dataset, stated = read_dataset(formula, data, scopes, keywords, intercept=True)
        return cls(dataset, **stated)

    @property
    def formula(self) -> str | None:
        return None if self._dataset.formula is None else self._dataset.formula.text

    @property
    def endog_names(self) -> str:
        return str(self._dataset.response_names[0])

    @property
    def exog_names(self) -> list[str]:
        return [*map(str, self._dataset.names), *self._further_names]

    @property
    def endog(self) -> Array:
        """The response; for an ordered outcome, the positions of its levels."""
        self._require_data()
        assert self._dataset.response is not None
        return self._dataset.response

    @property
    def exog(self) -> Array:
        """The design, as a dense array."""
        return self._design.toarray()

    @property
    def _further_names(self) -> list[str]:
        """The names of the coefficients that follow those of the design's columns."""
        return []

    @property
    def _variant(self) -> str:
        """The option that chooses among this model's likelihoods, as a user would write it."""
        return ""

    def _sandwich(self, cov_type: Any, cov_kwds: Any) -> Sandwich | None:
        frequency = np.ones(self._design.shape[0])
        return choose_sandwich(cov_type, cov_kwds, self._dataset.align, frequency)

    @property
    def _has_data(self) -> bool:
        return self._dataset.design is not None

    def _data_notes(self) -> list[str]:
        note = self._dataset.missing.note()
        return [note] if note else []

    def _terms(self) -> ModelTerms:
        return ModelTerms.from_dataset(self._dataset, self._further_names)

    def _without_data(self) -> Self:
        twin = self._twin()
        twin._dataset = self._dataset.without_data()
        twin._made = None
        return twin

    def _prediction_rows(self, data: Any, offset: Any, transform: bool) -> PredictionRows:
        """Return the rows of new data, whose offset is by default in the fit's column."""
        columns = self._dataset.number_names
        if data is not None and offset is None and "offset" in columns:
            offset = columns["offset"]
            if offset is None:
                raise ValueError(
                    "The model's offset was given as values, so new rows need theirs too. Pass "
                    "offset=, which may be 0."
                )
            table, _ = as_table(data, "Unless offset= is given, the new data")
            if offset not in table.columns:
                raise ValueError(
                    f"The model has an offset, but the new data have no column {offset!r}. Pass "
                    "offset=, which may be 0."
                )
        return self._dataset.prediction_rows(
            data, transform=transform, offset=offset, pooled=self._pooled
        )

    @property
    def _design(self) -> DesignMatrix:
        self._require_data()
        assert self._dataset.design is not None
        return self._dataset.design

    @property
    def _offset(self) -> Array | None:
        return self._dataset.numbers.get("offset")

    def _require_data(self) -> None:
        if not self._has_data:
            raise ValueError("This needs the model's data, which remove_data has removed.")


class Reading(NamedTuple):
    """A table as a model needs it, and the keywords that did not concern its reading."""

    dataset: Dataset
    stated: dict[str, Any]


def read_dataset(
    formula: Any,
    data: Any,
    scopes: list[Mapping[str, Any]],
    keywords: Mapping[str, Any],
    *,
    numbers: Mapping[str, Any] | None = None,
    labels: Mapping[str, Any] | None = None,
    intercept: bool = False,
    categorical_response: bool = False,
) -> Reading:
    """Read a table. In the dataset's `number_names`, what is no column of it has None."""
    numbers = {name: _by_name(values, data) for name, values in (numbers or {}).items()}
    labels = {name: _by_name(values, data) for name, values in (labels or {}).items()}
    reading = {name: value for name, value in keywords.items() if name in _READING}
    others = {name: value for name, value in keywords.items() if name not in _READING}
    dataset = Dataset.from_formula(
        formula,
        data,
        scopes,
        numbers=numbers,
        labels=labels,
        intercept=intercept,
        categorical_response=categorical_response,
        **reading,
    )
    columns = {
        name: numbers[name] if isinstance(numbers[name], str) else None for name in dataset.numbers
    }
    return Reading(replace(dataset, number_names=columns), others)


def _by_name(values: Any, data: Any) -> Any:
    """Replace a Series by its name if it is that column: ``np.log(data.t)`` is also named t."""
    if not (isinstance(values, pd.Series) and isinstance(data, pd.DataFrame)):
        return values
    is_column = isinstance(values.name, str) and values.equals(data.get(values.name))
    return values.name if is_column else values


def _unknown_argument(name: str, model: type[LikelihoodModel]) -> TypeError:
    own = inspect.signature(getattr(model, "from_formula", model)).parameters
    hint = did_you_mean(name, [*own, *STATED, *_READING])
    if name in inspect.signature(model.fit).parameters:
        hint = f" It is an argument of fit(): write .fit({name}=...)."
    elif name in ("cluster", "groups"):
        hint = _FOR_CLUSTERS
    elif name == "absorb":
        hint = " Only cirls.glm absorbs factors; phreg has strata, and conditional_logit groups."
    elif name.endswith("weights"):
        hint = " It takes no weights; for frequencies, repeat the rows."
    return TypeError(f"{model.__name__} got an unexpected keyword argument {name!r}.{hint}")
