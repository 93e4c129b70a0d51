"""The results of any constrained model, gathered from their subjects."""

from .extrema import ExtremumResults
from .hypotheses import HypothesisResults
from .likelihood_ratio import LikelihoodRatioResults
from .ratio import RatioResults
from .summary import SummaryResults


class ConstrainedResults(
    SummaryResults, ExtremumResults, HypothesisResults, LikelihoodRatioResults, RatioResults
):
    """An estimate under constraints, with inference that respects them.

    Attributes
    ----------
    params : ndarray or Series
    Cmat, lb, ub : ndarray
        The constraints, with every row that was given, in order.
    active_cons : ndarray
        The indices of the rows that bind.
    lagrange : ndarray
        One multiplier a row: positive at a lower bound and negative at an upper. At a scale of 1
        the score is ``-Cmat.T @ lagrange``.
    inner_iter : int
        The steps of the last quadratic programme.
    converged : bool
    df_model, df_resid : float
        As in statsmodels, less the rank of the rows that bind and the share of any penalty.
    """
