"""Which passes gather the curvature, and when an earlier one will do."""

from scipy.linalg.blas import dtrsv

from .._likelihoods.protocol import Curvature, Expansion
from .._utils.typing import Array
from ..qp._core import Step
from .hessian import HessianFactor, Identification
from .stopping import Progress

# Multiplications in a Gram pass above which it pays to keep a curvature that still works.
_COSTLY_GRAM = 1e7
# A new curvature is kept if its step promises under this share of the deviance, since the weights
# then barely move.
_SMALL_STEP = 1e-2
# An old curvature is kept while it shrinks the steps at least at this rate.
_GOOD_RATE = 0.03
# The share of a step's squared length that the ridge on unidentified directions may make up.
_RIDGE_SHARE = 1e-2
# At the end, that ridge may balance no more of the score than this, which is rounding.
_RIDGE_SCORE = 1e-12


class CurvatureSchedule:
    """Expands the objective for one fit. `hessian` is the factor of the latest step."""

    def __init__(self, identification: Identification, hessian: HessianFactor) -> None:
        self.identification = identification
        self.hessian = hessian
        self._outdated = False

    def expand(self, params: Array, keep: bool = False) -> Expansion:
        kind = Curvature.NONE if keep else self.identification.kind
        return self.identification.objective.expand(params, kind, observed=True)

    def factor(self, here: Expansion) -> HessianFactor:
        """Factor the curvature that was gathered here, or else keep the last one."""
        if here.kind is Curvature.NONE:
            root, _, cond = self.hessian
            self.hessian = HessianFactor(root, dtrsv(root, here.score, trans=True), cond)
        else:
            self.hessian = self.identification.factor(here, observed=True)
        return self.hessian

    def lighten_ridge(self, step: Step, here: Expansion, progress: Progress) -> bool:
        """Lighten the ridge on unidentified directions if it is what holds this step back."""
        self._outdated = False
        if not self.identification.null.size:
            return False
        length = self.identification.length_in_ridge(step.move)
        shortens_step = length**2 > max(_RIDGE_SHARE * progress.decrement, 1e-10 * progress.noise)
        balanced_score = self.identification.ridge * length
        shifts_optimum = (
            progress.is_last and balanced_score**2 > _RIDGE_SCORE**2 * here.deviance > 0
        )
        if shortens_step or shifts_optimum:
            self._outdated = self.identification.lighten_ridge()
        return self._outdated

    def can_keep(self, here: Expansion, progress: Progress) -> bool:
        """Say whether the next step can use this step's curvature."""
        likelihood = self.identification.objective.likelihood
        if self._outdated or self.identification.kind is Curvature.QR or likelihood.limited:
            return False
        if likelihood.quadratic:
            return True
        if likelihood.count * likelihood.width**2 <= _COSTLY_GRAM:
            return False
        if progress.exact:
            return progress.decrement < _SMALL_STEP * here.deviance
        return (progress.rate or 0.0) < _GOOD_RATE
