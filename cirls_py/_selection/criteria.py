"""The criteria that choose absolute penalties' weights, each from a sequence of continued fits."""

from __future__ import annotations

from abc import ABC, abstractmethod
from math import inf, isnan, log
from typing import NamedTuple

import numpy as np

from .._fit import irls
from .._fit.estimate import Scale, scale_statistic
from .._fit.freedom import dimension
from .._likelihoods.penalised import Penalised
from .._likelihoods.protocol import Curvature, Fold, Likelihood
from .._polyhedron import Polyhedron
from .._utils.typing import Array
from ..qp._absolute import AbsoluteSum

FOLDS = 5
# Lighter weights are not tried once a fit has this share of all the degrees of freedom: for
# cross-validation that is nearly all of a training set's, and BIC with an estimated scale falls
# without limit near them.
_FULLEST_FOR_CV = 0.75
_FULLEST_FOR_BIC = 0.5
# Nor once the held-out deviance has risen to this multiple of its least.
_OVERFITTED = 1.5
# The root of the ridge on a training set that shows separation, as a share of the information's.
_FAINT_RIDGE = 1e-3


class Trial(NamedTuple):
    """The `loss` is a deviance without its penalties: of the held-out data, or of the fit."""

    lams: Array
    df: float
    loss: float


class ContinuedFit:
    """One objective, fitted under one absolute penalty after another."""

    def __init__(self, objective: Penalised, polyhedron: Polyhedron, options: irls.Options) -> None:
        self.objective = objective
        self.polyhedron = polyhedron
        self.options = options
        self.latest: irls.Fit | None = None

    def under(self, absolute: AbsoluteSum) -> irls.Fit:
        objective = self.objective.with_absolute(absolute)
        self.latest = irls.fit(objective, self.polyhedron, self.options, self.latest)
        return self.latest


class Criterion(ABC):
    """Scores weights. `whole` is the fit to all the data."""

    def __init__(self, whole: ContinuedFit) -> None:
        self.whole = whole
        self.likelihood = whole.objective.likelihood

    def trial(self, lams: Array, absolute: AbsoluteSum) -> Trial:
        fit = self.whole.under(absolute)
        return Trial(lams, dimension(fit, fit.polyhedron), self._loss(fit, absolute))

    @abstractmethod
    def value(self, trial: Trial) -> float:
        """Return the criterion, which is to be least."""

    @abstractmethod
    def is_too_light(self, trial: Trial, best: Trial) -> bool:
        """Say whether weights lighter than the trial's need not be tried."""

    def note_fullest(self, trial: Trial) -> None:  # noqa: B027
        """Hear that the latest trial has the lightest weights of the path."""

    @abstractmethod
    def _loss(self, fit: irls.Fit, absolute: AbsoluteSum) -> float: ...


class CrossValidation(Criterion):
    """The sum of the folds' held-out deviances."""

    def __init__(self, whole: ContinuedFit, seed: int) -> None:
        super().__init__(whole)
        folds = self.likelihood.folds(FOLDS, np.random.default_rng(seed))
        self._folds = [_FoldFit(fold, whole) for fold in folds]

    def value(self, trial: Trial) -> float:
        return trial.loss

    def is_too_light(self, trial: Trial, best: Trial) -> bool:
        is_full = trial.df >= _FULLEST_FOR_CV * self.likelihood.df_total
        return trial.loss > best.loss * (1.0 if is_full else _OVERFITTED)

    def _loss(self, fit: irls.Fit, absolute: AbsoluteSum) -> float:
        loss = sum(fold.held_out_deviance(absolute) for fold in self._folds)
        return loss if loss < inf else inf


class Bic(Criterion):
    """Schwarz's criterion, with the lasso's degrees of freedom (Zou, Hastie and Tibshirani 2007).

    The scale of a sum of squares is profiled out. Any other that is estimated is the fullest fit's.
    """

    def __init__(self, whole: ContinuedFit, scale: Scale) -> None:
        super().__init__(whole)
        if isnan(self.likelihood.sample_size):
            raise ValueError(
                "lam='bic' needs the number of observations, which the estimate did not bring. "
                "Give lam as a number."
            )
        self._rule = scale
        self._scale = 1.0 if isinstance(scale, str) else scale

    def value(self, trial: Trial) -> float:
        nobs = self.likelihood.sample_size
        charge = log(nobs) * trial.df
        if self.likelihood.quadratic and isinstance(self._rule, str):
            return nobs * log(trial.loss / nobs) + charge if trial.loss > 0 else -inf
        return trial.loss / self._scale + charge

    def is_too_light(self, trial: Trial, best: Trial) -> bool:
        if not isinstance(self._rule, str):
            return log(self.likelihood.sample_size) * trial.df > self.value(best)
        df_total = self.likelihood.df_total
        can_saturate = self.likelihood.width > _FULLEST_FOR_CV * df_total
        return can_saturate and trial.df >= _FULLEST_FOR_BIC * df_total

    def note_fullest(self, trial: Trial) -> None:
        if isinstance(self._rule, str):
            assert self.whole.latest is not None
            dispersion = self.likelihood.dispersion(self.whole.latest.params)
            df_resid = max(self.likelihood.df_total - trial.df, 1.0)
            self._scale = scale_statistic(dispersion, self._rule) / df_resid or 1.0

    def _loss(self, fit: irls.Fit, absolute: AbsoluteSum) -> float:
        return _deviance(self.likelihood, fit.params)


class _FoldFit:
    """A training set's fits, under penalties that are cut to its share of the data."""

    def __init__(self, fold: Fold, whole: ContinuedFit) -> None:
        self._fold = fold
        self._whole = whole.objective.likelihood
        self._share = 1 - 1 / FOLDS
        root = whole.objective.penalty
        objective = Penalised(fold.training, None if root is None else root * self._share**0.5)
        self._fits = ContinuedFit(objective, whole.polyhedron, whole.options)

    def held_out_deviance(self, absolute: AbsoluteSum) -> float:
        is_first = self._fits.latest is None
        absolute = absolute.times(self._share)
        fit = self._fits.under(absolute)
        if is_first and fit.separation_direction is not None:
            self._add_faint_ridge(fit)
            fit = self._fits.under(absolute)
        if self._fold.held_out is not None:
            return _deviance(self._fold.held_out, fit.params)
        return _deviance(self._whole, fit.params) - _deviance(self._fold.training, fit.params)

    def _add_faint_ridge(self, fit: irls.Fit) -> None:
        """Keep finite an unpenalised level whose events are all held out.

        It would otherwise stop at a different place in each fit, which would swamp the criterion.
        """
        objective = self._fits.objective
        root = _FAINT_RIDGE * fit.identification.reference.root
        if objective.penalty is not None:
            root = np.concatenate([objective.penalty, root])
        self._fits.objective = Penalised(objective.likelihood, root)
        self._fits.latest = None


@np.errstate(all="ignore")
def _deviance(likelihood: Likelihood, params: Array) -> float:
    return likelihood.expand(params, Curvature.NONE).deviance
