"""The distributions to which statistics are referred, and the deviates that stand for p-values.

A two-sided p-value is carried as the normal (or Student) deviate that has it, which does not
underflow.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..._utils.typing import Array

# A p-value below this is about to lose its digits.
UNDERFLOW = 1e-300


class Reference(NamedTuple):
    """The normal and chi-square distributions, or Student's and F with `df` for the denominator.

    Each method takes numbers or arrays.
    """

    df: float | None = None

    def quantile(self, alpha: ArrayLike) -> Array:
        """Return the deviate whose two-sided p-value is `alpha`."""
        one_tail = np.divide(alpha, 2)
        if self.df is None:
            return -special.ndtri(one_tail)
        return -special.stdtrit(self.df, one_tail)

    def pvalue(self, deviate: ArrayLike) -> Array:
        """Return the two-sided p-value of a deviate."""
        if self.df is None:
            return 2 * special.ndtr(-np.abs(deviate))
        return 2 * special.stdtr(self.df, -np.abs(deviate))

    def critical(self, alpha: ArrayLike, k: ArrayLike) -> Array:
        """Return the statistic on `k` degrees of freedom whose p-value is `alpha`."""
        if self.df is None:
            return special.chdtri(k, alpha)
        unexplained = special.betaincinv(self.df / 2, np.divide(k, 2), alpha)
        return self.df * (1 - unexplained) / unexplained

    def tail(self, statistic: ArrayLike, k: ArrayLike) -> Array:
        """Return the p-value of a statistic on `k` degrees of freedom, which need not be whole."""
        if self.df is None and np.ndim(k) == 0 and k == 1:
            # Ten times as fast as the incomplete gamma function.
            return special.erfc(np.sqrt(np.maximum(statistic, 0.0) / 2))
        if self.df is None:
            return special.chdtrc(k, statistic)
        return special.fdtrc(k, self.df, np.divide(statistic, k))


def extreme_deviate(statistic: Array, k: Array) -> Array:
    """Return the normal deviate of a chi-square statistic whose p-value underflows.

    It uses the leading terms of the incomplete gamma function's expansion for a large argument.
    """
    shape = k / 2
    x = statistic / 2
    log_tail = shape * np.log(x) - x - special.gammaln(shape) - np.log(x - shape + 1)
    return -special.ndtri_exp(log_tail - np.log(2))
