"""What a fit chose besides its coefficients: the penalties' weights, and alpha."""

from collections.abc import Sequence
from typing import Any

from .._inference.uncertainty import Uncertainty
from .._likelihoods.glm.negative_binomial import NegativeBinomial
from .._smoothing.penalty import Smoothing
from .summary import notes


class HyperparameterMixin:
    """Reports them, in memory and on Dask."""

    _uncertainty: Uncertainty
    _smoothing: Sequence[Smoothing] = ()
    cov_type: str
    family: Any

    @property
    def lam(self) -> dict[str, float]:
        """The penalties' weights, chosen or given, by term.

        A term that has two penalties appears under their labels, such as ``"ridge(g)"``.
        """
        labels = [label for label, _, _ in self._smoothing]
        terms = [label.partition("(")[2][:-1] or label for label in labels]
        keys = [term if terms.count(term) == 1 else label for term, label in zip(terms, labels)]
        return {key: float(lam) for key, (_, lam, _) in zip(keys, self._smoothing)}

    @property
    def _estimates_alpha(self) -> bool:
        return isinstance(self.family, NegativeBinomial)

    def _notes(self) -> list[str]:
        extra = []
        if self._estimates_alpha:
            restricted = "restricted " if any(found.lam for found in self._smoothing) else ""
            extra = [
                f"Dispersion: alpha = {self.family.alpha:.4g}, by {restricted}maximum likelihood."
            ]
        return notes(self._uncertainty, self._smoothing, self.cov_type, extra)
