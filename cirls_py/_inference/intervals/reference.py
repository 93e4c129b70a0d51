"""The laws to which statistics are referred, and the deviates that stand for p-values.

A two-sided p-value is carried as the normal (or Student) deviate that has it, which does not
underflow.
"""

from math import inf, lgamma, log, sqrt
from typing import Any, NamedTuple

from scipy import special, stats

UNDERFLOW = 1e-300
# The cut keeps an interval inside the unconstrained one that has this share of its alpha.
CUT_SHARE = 0.5
# The share for an end of the feasible range. The test of "no effect" is of exact size there, so the
# cut may add only this share of alpha to it.
END_SHARE = 0.01
# The cut relies on the constraints: where the data reject them at this level, the unconstrained
# interval is far from the estimate and would leave nothing on one side of it.
_REJECTED = 0.01


class Reference(NamedTuple):
    """Normal and chi-square laws, or Student's and F with `df` for the denominator."""

    df: float | None = None

    def quantile(self, alpha: Any) -> Any:
        """Return the deviate whose two-sided p-value is `alpha`."""
        return (
            -special.ndtri(alpha / 2) if self.df is None else -special.stdtrit(self.df, alpha / 2)
        )

    def pvalue(self, deviate: Any) -> Any:
        """Return the two-sided p-value of a deviate."""
        z = -abs(deviate)
        return 2 * (special.ndtr(z) if self.df is None else special.stdtr(self.df, z))

    def critical(self, alpha: float, k: Any) -> Any:
        """Return the statistic on `k` degrees of freedom whose p-value is `alpha`."""
        return special.chdtri(k, alpha) if self.df is None else k * stats.f.isf(alpha, k, self.df)

    def tail(self, statistic: Any, k: Any) -> Any:
        """Return the p-value of a statistic on `k` degrees of freedom."""
        if self.df is None:
            return special.chdtrc(k, statistic)
        return special.fdtrc(k, self.df, statistic / k)

    def deviate(self, statistic: float, k: int) -> float:
        """Return the deviate with the p-value of a statistic on `k` degrees of freedom."""
        if k == 1 or statistic == inf:
            return sqrt(statistic)
        if (tail := self.tail(statistic, k)) > UNDERFLOW:
            return self.quantile(tail)
        # The leading terms of the incomplete gamma function's expansion for a large argument.
        shape, x = k / 2, statistic / 2
        log_tail = shape * log(x) - x - lgamma(shape) - log(x - shape + 1)
        return -float(special.ndtri_exp(log_tail - log(2)))

    def cuts(self, statistic: float, rank: int) -> bool:
        """Say whether to cut at all, given the cost of the constraints and the rank that binds."""
        return rank < 1 or self.tail(statistic, rank) > _REJECTED

    def cut(self, alpha: float, share: float = CUT_SHARE) -> float:
        """Return the unconstrained deviate at which an interval of level `alpha` is cut."""
        return self.quantile(share * alpha)

    def cut_deviate(self, unconstrained: float, share: float = CUT_SHARE) -> float:
        """Return the deviate of the least `alpha` whose cut excludes an unconstrained deviate."""
        tail = self.pvalue(max(unconstrained, 0.0)) / share
        return self.quantile(min(tail, 1.0)) if tail > UNDERFLOW else unconstrained
