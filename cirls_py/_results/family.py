"""What the results of a GLM add to the base, in memory and on Dask alike."""

from __future__ import annotations

from typing import Any

from statsmodels.genmod import families

from .._inference.sandwich import Sandwich
from .._inference.settings import Settings
from .._likelihoods.absorbed.likelihood import AbsorbedLikelihood
from .._likelihoods.glm.family import COUNT_FAMILIES, EstimatedFamily
from .._likelihoods.glm.likelihood import GLMLikelihood
from .._likelihoods.protocol import Nuisance
from .._procedure import Outcome
from .._utils.errors import warn
from .._validation.numbers import as_scalar
from .base import ConstrainedResults
from .model import FittedModel
from .summary import Header

QUASI_WARNING = (
    "The log-likelihood, AIC and BIC (llf, aic, bic) cannot compare fits with an estimated scale: "
    "statsmodels divides this family's log-likelihood by each fit's own scale, so a better fit can "
    "get a worse value. Use cirls_py.compare(...), or info_criteria('qaic', scale=s) with the "
    "largest model's scale s for every fit."
)


class FamilyResults(ConstrainedResults):
    """Results with a `family`. A subclass supplies `deviance` and `pearson_chi2`."""

    _title = "Constrained Generalized Linear Model Regression Results"
    deviance: Any
    pearson_chi2: Any
    # What the summary says if the fitted total is far from the observed one.
    _balance_note: Any = None

    def __init__(
        self,
        model: FittedModel,
        outcome: Outcome,
        sandwich: Sandwich | None,
        use_t: bool,
        settings: Settings,
    ) -> None:
        super().__init__(model, outcome, sandwich, use_t, settings)
        likelihood = self._likelihood()
        self.family = likelihood.family
        self.df_model += likelihood.df_eliminated

    @property
    def llf(self) -> float:
        """statsmodels' log-likelihood, with a warning where an estimated scale divides it."""
        self._warn_if_quasi()
        return self._llf

    def info_criteria(self, crit: str, scale: float | None = None, dk_params: int = 0) -> float:
        """Return statsmodels' "aic", "bic" or "qaic", with a warning where it misleads.

        "qaic" is for counts. Its `scale` should be the largest model's, for every fit compared.
        """
        if str(crit).lower() != "qaic":
            value = super().info_criteria(crit, scale, dk_params)
            self._warn_if_quasi()
            return value
        if scale is None:
            scale = self._dispersion
            warn(
                f"qaic is using this fit's own scale, {scale:.4g}, and so cannot compare fits. "
                "Give every fit the largest model's scale=, or use cirls_py.compare(...)."
            )
        elif not as_scalar(scale) > 0:
            raise ValueError(f"scale must be a positive number, not {scale!r}.")
        return -2 * self._llf_at_unit_scale() / scale + 2 * (self._df_parameters + dk_params)

    @property
    def _df_null(self) -> float:
        return 1

    @property
    def _sample_size(self) -> float:
        return self.df_model + self.df_resid + 1

    @property
    def _dispersion(self) -> float:
        """The scale if it was estimated, and otherwise Pearson's estimate of it."""
        return self.scale if self._estimates_scale else self.pearson_chi2 / self.df_resid

    @property
    def _scale_divides_llf(self) -> bool:
        """Whether statsmodels divides the log-likelihood by a scale that the family lacks."""
        return isinstance(self.family, families.Poisson | families.NegativeBinomial)

    @property
    def _llf_misleads(self) -> bool:
        return self._scale_divides_llf and self._estimates_scale

    def _warn_if_quasi(self) -> None:
        if self._llf_misleads:
            warn(QUASI_WARNING)

    def _llf_at_unit_scale(self) -> float:
        if not isinstance(self.family, COUNT_FAMILIES):
            raise ValueError("qaic is for the binomial, Poisson and negative binomial families.")
        return self._llf * self.scale if self._scale_divides_llf else self._llf

    def _likelihood(self) -> GLMLikelihood | AbsorbedLikelihood:
        likelihood = super()._likelihood()
        assert isinstance(likelihood, GLMLikelihood | AbsorbedLikelihood)
        return likelihood

    def _header(self) -> Header:
        return Header(
            left=[
                ("Dep. Variable:", None),
                ("Model:", self._model_name),
                ("Model Family:", type(self.family).__name__),
                ("Link Function:", type(self.family.link).__name__),
                ("Method:", "IRLS"),
                ("Date:", None),
                ("Time:", None),
                ("No. Iterations:", str(self._estimate.iterations)),
                ("Covariance Type:", self.cov_type),
            ],
            right=[
                ("No. Observations:", None),
                ("Df Residuals:", None),
                ("Df Model:", None),
                ("Scale:", f"{self.scale:#8.5g}"),
                ("Log-Likelihood:", f"{self._llf:#8.5g}"),
                ("Deviance:", f"{self.deviance:#8.5g}"),
                ("Pearson chi2:", f"{self.pearson_chi2:#6.3g}"),
            ],
        )

    @property
    def _model_name(self) -> str:
        return type(self.model).__name__

    def _model_notes(self) -> list[str]:
        notes = super()._model_notes()
        if self._llf_misleads:
            notes.append("The log-likelihood is divided by the scale; to rank fits use compare().")
        if self._is_restricted and self._balance_note:
            notes.append(self._balance_note)
        return notes

    @property
    def _is_restricted(self) -> bool:
        """Whether the fit has constraints or a penalty."""
        uncertainty = self._uncertainty
        is_smoothed = bool(self._smoothing) or uncertainty.penalty is not None
        is_penalised = is_smoothed or any(self._selection.lams)
        return is_penalised or bool(uncertainty.polyhedron.restricts.any())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state if "_nuisance" in state else self._from_format_2(state))

    def _from_format_2(self, state: dict[str, Any]) -> dict[str, Any]:
        """Rearrange a state of format 1 or 2."""
        state = dict(state)
        for name in ("Cmat", "lb", "ub", "_summary_statistics_cache"):
            state.pop(name, None)
        state["_uncertainty"] = state["_uncertainty"] | {
            "scale_rule": state.pop("_scale_rule", "x2"),
            "sandwich": state.pop("_sandwich", None),
            "penalty": state.pop("_penalty", None),
        }
        state["_cache"] = {
            "_llf" if name == "llf" else name: value for name, value in state["_cache"].items()
        }
        family = state["family"]
        state["_nuisance"] = None
        if isinstance(family, EstimatedFamily):
            state["_nuisance"] = Nuisance(family._parameter_name, family._parameter_or_first())
        return state

    def _expand(self) -> None:
        """Do nothing. Tests and predictions saved in formats 1 and 2 look up this name."""
