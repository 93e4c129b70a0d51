"""Which passes gather the curvature, and when an earlier one will do."""

from scipy.linalg.blas import dtrsv

from .._utils.typing import Array
from ..qp._core import Step
from .hessian import HessianFactor, Identification
from .likelihood import Curvature, Expansion
from .stopping import Progress

# Multiplications in a Gram pass above which it pays to keep a curvature that still works.
_COSTLY_GRAM = 1e7
# A new curvature is kept if its step promises under this share of the deviance, since the weights
# then barely move; an old one, while it shrinks the steps at least at this rate.
_SMALL_STEP, _GOOD_RATE = 1e-2, 0.03
# The ridge may make up this share of a step, and at the end exert no force beyond rounding.
_RIDGE_SHARE, _SCORE_NOISE = 1e-2, 1e-12


class CurvatureSchedule:
    """Expands the likelihood for one fit. `hessian` is the factor of the latest step."""

    def __init__(self, identification: Identification, hessian: HessianFactor) -> None:
        self.identification, self.hessian = identification, hessian
        self._outdated = False

    def expand(self, params: Array, keep: bool = False) -> Expansion:
        kind = Curvature.NONE if keep else self.identification.kind
        return self.identification.likelihood.expand(params, kind, observed=True)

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
        identification, self._outdated = self.identification, False
        if identification.null.size:
            length, force = identification.ridge_resistance(step.move)
            shortens = length**2 > max(_RIDGE_SHARE * progress.decrement, 1e-10 * progress.noise)
            remains = progress.is_last and force**2 > _SCORE_NOISE**2 * here.deviance > 0
            self._outdated = (shortens or remains) and identification.lighten_ridge()
        return self._outdated

    def can_keep(self, here: Expansion, progress: Progress) -> bool:
        """Say whether the next step can use this step's curvature."""
        likelihood = self.identification.likelihood
        derivatives, by_qr = likelihood.derivatives, self.identification.kind is Curvature.QR
        if self._outdated or by_qr or derivatives.limited:
            return False
        if derivatives.quadratic:
            return True
        if likelihood.count * likelihood.source.width**2 <= _COSTLY_GRAM:
            return False
        if progress.exact:
            return progress.decrement < _SMALL_STEP * here.deviance
        return (progress.rate or 0.0) < _GOOD_RATE
