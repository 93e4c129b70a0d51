"""Where an effect is least or greatest, with an interval."""

from __future__ import annotations

from typing import Any

import pandas as pd

from .._constraints.items import as_range
from .._inference.extremum import LeastTest, least_test
from .._inference.settings import checked_alpha
from .._terms.finding import as_target, find_shown_effect, warn_of_lags_left_out
from .._terms.margins import Range
from .._terms.trace import Trace, traces
from .._utils.threads import one_thread_pool
from .effects import EffectResults

_LABELS = ["at", "lower", "upper"]


class ExtremumResults(EffectResults):
    """Adds `argmin` and `argmax`."""

    def argmin(
        self, name: Any, *, on: Range = None, alpha: float = 0.05
    ) -> pd.Series | pd.DataFrame:
        """Return where a variable's effect is least, such as the temperature of least risk.

        The interval runs from the first to the last value at which the data allow the effect to be
        least, under the model's constraints. It spans the range if the effect could be flat.

        Parameters
        ----------
        name : str or list of str
            As in `effect`. For a cross-basis, the effect is that over all the lags.
        on : (low, high), optional
            Look only within this closed range, as in `shape`.
        alpha : float, default 0.05

        Returns
        -------
        Series
            `at`, `lower` and `upper`: values, or levels in the order of `effect`'s table. Of
            tied values `at` is the first. For a variable that interacts it is a DataFrame, with a
            row for each setting of the others in that table.

        Examples
        --------
        >>> import cirls_py as cirls
        >>> data = {"x": [0, 1, 2, 3, 4, 5], "y": [4.1, 0.9, 0.1, 1.0, 3.9, 9.1]}
        >>> cirls.glm("y ~ x + I(x**2)", data).fit().argmin("x").round(1).to_dict()
        {'at': 2.0, 'lower': 2.0, 'upper': 2.0}
        """
        return self._extremum(name, on, alpha, "min")

    def argmax(
        self, name: Any, *, on: Range = None, alpha: float = 0.05
    ) -> pd.Series | pd.DataFrame:
        """Return where a variable's effect is greatest; see `argmin`."""
        return self._extremum(name, on, alpha, "max")

    def _extremum(
        self, name: Any, on: Range, alpha: float, extreme: str
    ) -> pd.Series | pd.DataFrame:
        effect = find_shown_effect(self._terms(), as_target(name, f"arg{extreme}"), None, None)
        warn_of_lags_left_out([effect])
        along = traces(effect, extreme, as_range(on))
        with one_thread_pool():
            test = least_test(
                self._uncertainty, checked_alpha(alpha), self.use_t, len(effect.columns)
            )
            found = [self._with_limits(trace, test) for trace in along]
        if not effect.others:
            return pd.Series(found[0], _LABELS, name=effect.name)
        settings = [other.examples().index for other in effect.others]
        index = settings[0] if len(settings) == 1 else pd.MultiIndex.from_product(settings)
        return pd.DataFrame(found, index, _LABELS)

    def _with_limits(self, trace: Trace, test: LeastTest) -> list[Any]:
        params = self._estimate.params
        least = trace.least(params)
        at = trace.where_least(params)
        first = _outermost(trace, test, trace.coarse[trace.coarse < least].tolist(), least)
        last = _outermost(trace, test, trace.coarse[trace.coarse > least].tolist()[::-1], least)
        if at != trace.index[least]:
            # The extreme lies between points, so the limits are rounded outwards.
            first = max(first - 1, 0)
            last = min(last + 1, len(trace.x) - 1)
        return [at, trace.index[first], trace.index[last]]


def _outermost(trace: Trace, test: LeastTest, inwards: list[int], least: int) -> int:
    """Return the first accepted point, on the way through these to the estimate's."""
    rejected = None
    accepted = least
    for position in inwards:
        if test.accepts(trace.differences(position)):
            accepted = position
            break
        rejected = position
    while rejected is not None and abs(accepted - rejected) > 1:
        middle = (accepted + rejected) // 2
        if test.accepts(trace.differences(middle)):
            accepted = middle
        else:
            rejected = middle
    return accepted
