"""The fitted total against the observed one, which constraints and penalties can move apart."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from statsmodels.genmod.families import links

from .._utils.typing import Array
from .fitted_rows import FittedRows

# A summary reports totals that differ by more than this share of the responses' total size.
_NOTABLE_SHARE = 0.01
# Past this shift of the linear predictor, every probability is 0 or 1.
_WIDEST_SHIFT = 700.0


class Totals(NamedTuple):
    """Weighted sums of the means, of the responses, and of the responses' absolute values."""

    fitted: float
    observed: float
    size: float

    @classmethod
    def of(cls, mean: Array, response: Array, prior: Array) -> Totals:
        summed = (mean, response, np.abs(response))
        return cls(*(float(prior @ values) for values in summed))

    def note(self) -> str | None:
        """Return a sentence for the summary, if the totals are far apart."""
        if not abs(self.fitted - self.observed) > _NOTABLE_SHARE * self.size > 0:
            return None
        totals = f"{_written(self.fitted)} against {_written(self.observed)}"
        if self.observed < self.size:  # a share of a sum with both signs would mislead
            return f"The fitted total differs from the observed one: {totals}."
        share = self.fitted / self.observed
        return f"The fitted total is {share:.1%} of the observed one: {totals}."


def has_relativities(link: links.Link) -> bool:
    """Tell whether effects multiply a rate or odds."""
    # statsmodels derives the probit and other links from Logit.
    is_logit = isinstance(link, links.Logit) and type(link).__name__.lower() == "logit"
    return is_logit or isinstance(link, links.Log)


def balancing_shift(rows: FittedRows, link: links.Link) -> float:
    """Return what must be added to every linear predictor to fit the observed total."""
    totals = Totals.of(rows.mean, rows.response, rows.prior)

    def excess(shift: float) -> float:
        with np.errstate(over="ignore"):
            return float(rows.prior @ link.inverse(rows.predictor + shift)) - totals.observed

    if isinstance(link, links.Log):
        if totals.observed > 0:
            return float(np.log(totals.observed / totals.fitted))
    elif 0 < totals.observed < rows.prior.sum():
        return brentq(excess, -_WIDEST_SHIFT, _WIDEST_SHIFT, xtol=1e-14)
    raise ValueError(
        f"No base fits the observed total, which is {_written(totals.observed)}. Leave out "
        "balance=True."
    )


def _written(total: float) -> str:
    return f"{total:,.0f}" if abs(total) >= 1000 else f"{total:.4g}"
