"""The model: a statsmodels GLM with linear constraints on its coefficients."""

from __future__ import annotations

import inspect
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Family
from statsmodels.regression.linear_model import WLS

from ..._constraints import ModelTerms
from ..._data.prediction import PredictionRows
from ..._design.matrix import for_many_passes
from ..._inference.sandwich import Sandwich, choose_sandwich
from ..._inference.settings import Settings, checked_settings
from ..._model import ConstrainedModel
from ..._procedure import Outcome
from ..._results.glm import ConstrainedGLMResults, ConstrainedGLMResultsWrapper
from ..._utils.typing import Array
from ..._validation.options import checked_options, checked_start, unknown_keyword
from ..absorbed.arguments import absorbed_factors
from ..absorbed.bias import Strata, formula_strata, small_strata_warnings, with_warnings
from ..absorbed.likelihood import AbsorbedLikelihood
from ..protocol import Likelihood
from .arguments import require_log_link
from .derivatives import FamilyDerivatives
from .family import EstimatedFamily, derivatives_of, scale_rule, unfitted
from .likelihood import GLMLikelihood
from .negative_binomial import weighted_rate_warnings
from .source import Observations
from .statsmodels_data import LabelledData
from .statsmodels_model import CheckedGLM
from .tweedie import power_at_means

# statsmodels' further keywords for IRLS. The last two choose between means to the same answer.
_IRLS_KEYWORDS = ("attach_wls", "atol", "rtol", "tol_criterion", "wls_method")


class ConstrainedGLM(ConstrainedModel, CheckedGLM):
    """A generalised linear model whose coefficients satisfy ``lb <= Cmat @ params <= ub``.

    Parameters
    ----------
    endog, exog, family, offset, exposure, freq_weights, var_weights, missing
        As in statsmodels' `GLM`.
    constraints : item or list, optional
        Strings such as ``"a <= b"``; `shape`, `bounds`, `zerosum` and `simplex`; SciPy's
        `LinearConstraint` and `Bounds`. Their rows follow those of `Cmat`.
    Cmat : array_like, sparse matrix, DataFrame or dict, optional
        One row a constraint. A DataFrame's columns are coefficient names. A dict maps a term, or
        a tuple of terms, to a matrix for its columns.
    lb, ub : float, array_like or dict, optional
        Bounds on the rows of `Cmat`, 0 and infinity by default. ``lb == ub`` is an equality.
    penalty : array_like, item or list, optional
        A matrix P, for a fit that minimises ``deviance + params @ P @ params``; `roughness`,
        `ridge`, `lasso` and `fuse`.
    absorb : array_like or list, optional
        A label for each row, or a list of such factors; with a formula also a column's name, or
        ``"a:b"`` for combinations. Each level has a free effect that is no coefficient, and these
        include the intercept. The results' `absorbed` has them.

    Examples
    --------
    >>> model = ConstrainedGLM([1.0, 3.0, 2.0], np.eye(3), constraints="x1 <= x2 <= x3")
    >>> model.fit().params
    array([1. , 2.5, 2.5])
    """

    def __new__(cls, *args: Any, absorb: Any = None, **kwargs: Any) -> Self:
        if not absorbed_factors(absorb):
            return super().__new__(cls)
        from ..absorbed.model import AbsorbedGLM  # a subclass of this one

        if cls not in (ConstrainedGLM, AbsorbedGLM):
            raise TypeError(f"absorb needs ConstrainedGLM itself, not its subclass {cls.__name__}.")
        return cast(Self, super().__new__(AbsorbedGLM))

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
        *,
        constraints: Any = None,
        Cmat: Any = None,
        lb: Any = None,
        ub: Any = None,
        penalty: Any = None,
        absorb: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            endog, exog, family, offset, exposure, freq_weights, var_weights, missing, **kwargs
        )
        self._read_stated(constraints, Cmat, lb, ub, penalty)
        self._weighted_rows = int(np.count_nonzero(self.freq_weights))

    # `help` and `inspect` take a class's arguments from `__new__` when it has one.
    __new__.__signature__ = inspect.signature(__init__)  # type: ignore[attr-defined]

    def fit(
        self,
        start_params: Any = None,
        maxiter: int = 100,
        method: str = "IRLS",
        tol: float = 1e-8,
        scale: Any = None,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        full_output: bool = True,
        disp: bool = False,
        max_start_irls: int = 3,
        *,
        qp_solver: Any = "hinge",
        qp_pars: dict[str, Any] | None = None,
        trace: bool = False,
        nsim: int = 10_000,
        seed: Any = 0,
        ci_method: str | None = None,
        **kwargs: Any,
    ) -> Any:
        """Maximise the likelihood under the constraints.

        Parameters
        ----------
        start_params : array_like, optional
            Need not be feasible, and is rarely needed.
        maxiter : int
            The most iterations.
        method : str
            "IRLS". statsmodels' other methods are available only without constraints.
        tol : float
            Bounds the last step's squared length in standard errors, so it has no units.
        scale, cov_type, cov_kwds, use_t, full_output, disp, max_start_irls
            As in `GLM.fit`.
        qp_solver : str or callable
            "hinge", "quadprog", "osqp", "mpdb", "dykstra", or a function like `qp.solve`.
        qp_pars : dict, optional
            That solver's options.
        trace : bool
            Print the deviance at each iteration.
        nsim, seed, ci_method
            The number of draws, their seed, and "profile", "likelihood" or "simulation" for every
            interval of the result. By default intervals are "profile", or "likelihood" for a
            small model with few events. The fit itself draws nothing.

        Returns
        -------
        ConstrainedGLMResults

        Raises
        ------
        InfeasibleError
            If the constraints contradict each other.
        """
        if str(method).lower() != "irls":
            self._refuse_constraints(f"method={method!r}", "It would ignore them; use 'IRLS'.")
            return self._delegate().fit(
                start_params,
                maxiter,
                method,
                tol,
                scale,
                cov_type,
                cov_kwds,
                use_t,
                full_output,
                disp,
                max_start_irls,
                **kwargs,
            )
        unknown = [name for name in kwargs if name not in _IRLS_KEYWORDS]
        if unknown:
            known = [*inspect.signature(self.fit).parameters, *_IRLS_KEYWORDS]
            raise unknown_keyword(unknown[0], known)
        if kwargs.get("atol") is not None:
            tol = kwargs["atol"]
        if "rtol" in kwargs:
            tol = max(tol, kwargs["rtol"])
        rows = self._all_rows()
        options = checked_options(maxiter, tol, qp_solver, qp_pars, trace)
        settings = checked_settings(nsim, seed, ci_method, rows.width)
        start = checked_start(start_params, self._polyhedron.names)
        rule = scale_rule(self.family, scale)
        sandwich = choose_sandwich(cov_type, cov_kwds, self._align_rows, self.freq_weights)
        if use_t is None:
            use_t = sandwich is not None and sandwich.wants_t

        likelihood = self._likelihood_of(unfitted(self.family))
        outcome = self._solve(likelihood, options._replace(seed=settings.seed), start, rule)
        fitted = outcome.objective.likelihood
        assert isinstance(fitted, GLMLikelihood | AbsorbedLikelihood)
        biases = small_strata_warnings(self.family, self._penalties, self._strata(fitted))
        biases += weighted_rate_warnings(self.family, self.endog, self.var_weights)
        outcome = with_warnings(outcome, biases)
        self.family = fitted.family
        self.scaletype = rule
        self.scale = outcome.estimate.scale
        self._last_params = outcome.estimate.params
        for name in ("mu", "weights"):
            self.__dict__.pop(name, None)
        results = self._results(outcome, sandwich, bool(use_t), settings)
        if kwargs.get("attach_wls"):
            results.results_wls = self._working_regression(results)
        return ConstrainedGLMResultsWrapper(results)

    def fit_regularized(self, *args: Any, **kwargs: Any) -> Any:
        """Fit statsmodels' elastic net, if there are no constraints."""
        self._refuse_constraints(
            "fit_regularized", "It would ignore them; use penalty= with lasso or ridge."
        )
        return self._delegate().fit_regularized(*args, **kwargs)

    def score_test(self, *args: Any, **kwargs: Any) -> Any:
        """Run statsmodels' score test, if there are no constraints."""
        self._refuse_constraints(
            "score_test",
            "It takes the score to be zero at the estimate; use the results' wald_test.",
        )
        return super().score_test(*args, **kwargs)

    def estimate_tweedie_power(
        self, mu: Any, method: str = "brentq", low: float = 1.01, high: float = 5.0
    ) -> float:
        """Estimate Tweedie's power for the fitted means `mu`, between `low` and `high`.

        As in statsmodels it solves Pearson's equation, here with `var_weights` dividing the
        variance. For a response with exact zeros, if there are such weights or the equation has
        no root, it maximises the likelihood instead. `cirls.Tweedie` refits the means as well.
        """
        if method != "brentq":
            raise NotImplementedError(f"method must be 'brentq', not {method!r}.")
        y = self._all_rows().endog
        mean = np.asarray(mu, dtype=float)
        weights = self.freq_weights, self.var_weights
        return power_at_means(y, mean, *weights, self.df_resid, low, high)

    def _estimate_x2_scale(self, mu: Array) -> float:
        # statsmodels leaves out the trials of binomial counts.
        squares = (self.endog - mu) ** 2 / self.family.variance(mu)
        return squares @ (self.iweights * self.n_trials) / self.df_resid

    @cached_property
    def mu(self) -> Array:
        """The means of the latest fit."""
        return self.predict(self._last_params)

    @cached_property
    def weights(self) -> Array:
        """The working weights of the latest fit."""
        return self.iweights * self.n_trials * self.family.weights(self.mu)

    @property
    def _derivatives(self) -> FamilyDerivatives:
        return derivatives_of(self.family)

    @property
    def _has_data(self) -> bool:
        return self._design is not None

    @property
    def _labels(self) -> pd.Index | None:
        return pd.Index(self.exog_names) if isinstance(self.data, LabelledData) else None

    def _data_notes(self) -> list[str]:
        note = self._dataset.missing.note()
        return [note] if note else []

    def _all_rows(self) -> Observations:
        if self._design is None:
            raise ValueError("This needs the model's data, which remove_data has removed.")
        weights = self.iweights if self.n_trials is self.iweights else self.iweights * self.n_trials
        prior = weights if (weights != 1).any() else None
        offset: Any = self._offset_exposure if self._has_offset or self._has_exposure else None
        frequency = self.freq_weights if self._has_freq_weights else None
        return Observations(self._design, self.endog, offset, prior, frequency)

    def _likelihood(self) -> Likelihood:
        """Return the likelihood, at the alpha of the latest fit."""
        return self._likelihood_of(self.family)

    def _likelihood_of(self, family: Family) -> Likelihood:
        rows = self._all_rows()
        return GLMLikelihood(rows._replace(design=for_many_passes(rows.design)), family)

    def _strata(self, likelihood: Likelihood) -> Strata | None:
        """Return the factor whose levels may be too small for their effects."""
        return formula_strata(self)

    def _results(
        self, outcome: Outcome, sandwich: Sandwich | None, use_t: bool, settings: Settings
    ) -> ConstrainedGLMResults:
        # A twin keeps this fit's family when the model is fitted again.
        model = self._twin() if isinstance(self.family, EstimatedFamily) else self
        return ConstrainedGLMResults(model, outcome, sandwich, use_t, settings)

    def _prediction_rows(
        self, exog: Any, transform: bool = True, exposure: Any = None, offset: Any = None
    ) -> PredictionRows:
        """Return the rows of a prediction: those of new data, or the model's own for None."""
        if exposure is not None:
            require_log_link(self.family)
        return self._dataset.prediction_rows(
            exog, transform=transform, exposure=exposure, offset=offset, pooled=self._pooled
        )

    def _working_regression(self, results: ConstrainedGLMResults) -> Any:
        """Return the weighted least-squares fit of the last iteration, under what binds in it."""
        rows = self._all_rows()
        score, weight = results._row_terms(results.params, False)
        weights = weight if rows.prior is None else weight * rows.prior
        response = rows.design.matvec(results.params) + score / np.where(weight > 0, weight, 1.0)
        if not (len(results.active_cons) or self._penalties):
            return WLS(response, rows.design.toarray(), weights).fit()
        working = ConstrainedGLM(response, rows.design.toarray(), var_weights=weights)
        working._polyhedron = self._polyhedron
        working._penalties = results._weighted_penalties()
        return working.fit()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_penalties": self._saved_penalties()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._restore_penalties(state["_penalties"])

    def _terms(self) -> ModelTerms:
        used = None if self.freq_weights is None else self.freq_weights > 0
        terms = ModelTerms.from_dataset(self._dataset, link=self.family.link, used=used)
        # statsmodels lets users rename the coefficients in place.
        terms.names = [str(name) for name in self.exog_names]
        return terms

    def _twin(self) -> Self:
        return CheckedGLM._twin(self)

    def _delegate(self) -> Any:
        """Return a plain GLM, for the ways of fitting that are left to statsmodels."""
        if isinstance(self.family, EstimatedFamily):
            name = self.family._parameter_name
            raise NotImplementedError(
                f"Only fit() by IRLS estimates {name}. Use that, or fix {name} with "
                f"sm.families.{type(self.family).__name__}({name}=...)."
            )
        return self._plain_glm()

    def _refuse_constraints(self, what: str, reason: str) -> None:
        if self._penalties or self._polyhedron.restricts.any() or self._polyhedron.turns:
            raise NotImplementedError(
                f"{what} is not available under constraints or a penalty. {reason}"
            )
