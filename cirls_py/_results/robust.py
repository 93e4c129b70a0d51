"""Sandwich covariances: statsmodels' estimators, applied to scores in whitened coordinates."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.covtype import get_robustcov_results

from .._utils.errors import did_you_mean
from .._utils.limits import require_fits
from .._utils.typing import Array

_LAGGED = ("maxlags", "kernel", "weights_func", "use_correction")
_PANEL = (*_LAGGED, "groups", "time", "df_correction")
# Each estimator's keywords, of which the first is required.
_KEYWORDS = {
    **dict.fromkeys(("hc0", "hc1", "hc2", "hc3"), ()),
    "cluster": ("groups", "use_correction", "df_correction"),
    "hac": _LAGGED,
    **dict.fromkeys(("hac-panel", "nw-panel", "hac-groupsum", "nw-groupsum"), _PANEL),
}
_BY_ROW = ("groups", "time")


@dataclass(frozen=True, eq=False)
class Sandwich:
    """A choice of estimator. `df` replaces the residual degrees of freedom, if it is not None."""

    cov_type: str
    keywords: dict[str, Any]
    described: dict[str, Any]
    df: float | None = None

    def meat(self, scores: Array, freq: Array) -> Array:
        """Return the covariance of the total score, as if each row were repeated `freq` times."""
        return self._run(scores, freq).cov_params_default

    def without_rows(self) -> Sandwich:
        described = {key: value for key, value in self.described.items() if key not in _BY_ROW}
        return replace(self, keywords={}, described=described)

    def _run(self, scores: Array, freq: Array) -> Any:
        kind, keywords, correction = self.cov_type.lower(), dict(self.keywords), 1.0
        repeats, width = (freq > 0).astype(int), scores.shape[1]
        if kind.startswith("hc"):
            scores = scores * np.sqrt(freq)[:, None]
        elif kind == "cluster":
            scores = scores * freq[:, None]
            if keywords.get("use_correction", True):
                # Made here, as statsmodels would count the rows and not their frequencies.
                count = freq.sum()
                correction = (count - 1) / (count - width) if count > width else np.nan
        elif (freq != np.round(freq)).any():
            raise ValueError(f"cov_type={self.cov_type!r} needs freq_weights that are integers.")
        else:
            repeats = freq.astype(int)
            require_fits(repeats.sum(), width, "Repeating the rows", "Use cov_type='cluster'.")
        if (repeats != 1).any():
            scores = scores.repeat(repeats, axis=0)
            keywords |= {k: keywords[k].repeat(repeats, axis=0) for k in _BY_ROW if k in keywords}
        if correction != 1.0:
            # With as many spare rows as coefficients, statsmodels' own factor is finite and known.
            scores = np.pad(scores, ((0, width), (0, 0)))
            groups = keywords["groups"]
            keywords["groups"] = np.concatenate([groups, groups[:1].repeat(width, axis=0)])
            correction *= (len(scores) - width) / (len(scores) - 1)
        model = SimpleNamespace(score_obs=lambda _: scores, hessian=lambda _: -np.eye(width))
        results = SimpleNamespace(model=model, params=None, use_t=False)
        get_robustcov_results(results, self.cov_type, use_self=True, **keywords)
        results.cov_params_default = np.atleast_2d(results.cov_params_default) * correction
        return results


def choose_sandwich(
    cov_type: Any, cov_kwds: Any, align: Callable[[Any, str], Array], freq: Array
) -> Sandwich | None:
    """Check the arguments of a fit, and return None for the model's own covariance."""
    kind = str(cov_type).lower()
    if kind in ("nonrobust", "eim"):
        if cov_kwds:
            raise ValueError("cov_kwds needs a robust cov_type, such as 'cluster' or 'HAC'.")
        return None
    if kind not in _KEYWORDS:
        raise ValueError(
            f"cov_type={cov_type!r} is not available; expected 'nonrobust', 'HC0' to 'HC3', "
            f"'cluster', 'HAC', 'hac-panel' or 'hac-groupsum'.{did_you_mean(kind, _KEYWORDS)}"
        )
    if not isinstance(cov_kwds, Mapping | None):
        raise TypeError(f"cov_kwds must be a dict, not a {type(cov_kwds).__name__}.")
    keywords = {key: value for key, value in (cov_kwds or {}).items() if value is not None}
    known = (*_KEYWORDS[kind], "scaling_factor")
    for key in keywords.keys() - set(known):
        raise ValueError(
            f"cov_type={cov_type!r} has no option {key!r}; it takes {', '.join(known)}."
            f"{did_you_mean(key, known)}"
        )
    for key in [*_KEYWORDS[kind][:1], *["time"] * kind.endswith("groupsum")]:
        if key not in keywords:
            raise ValueError(f"cov_type={cov_type!r} needs cov_kwds={{{key!r}: ...}}.")
    for key in keywords.keys() & set(_BY_ROW):
        keywords[key] = _codes(keywords[key], key, align, freq > 0)
    sandwich = Sandwich(cov_type, keywords, {})
    trial = sandwich._run(np.ones((len(freq), 1)), freq)
    df = getattr(trial, "df_resid_inference", None)
    return replace(sandwich, described=trial.cov_kwds, df=df)


def _codes(values: Any, key: str, align: Callable[[Any, str], Array], used: Array) -> Array:
    """Number the labels of groups or periods in their order, for the rows that the model kept."""
    what = f"cov_kwds[{key!r}]"
    if isinstance(values, list | tuple) and len(values) and np.ndim(values[0]):
        labels = [align(column, what) for column in values]
    else:
        labels = list(align(values, what).reshape(len(used), -1).T)
    codes = np.zeros((len(used), len(labels)), dtype=int)
    for j, column in enumerate(labels):
        codes[used, j] = pd.factorize(column[used], sort=key == "time")[0]
    if (codes < 0).any():
        raise ValueError(f"{what} has missing values in rows that the model uses; fill them in.")
    if key == "groups" and not codes.any(axis=0).all():
        raise ValueError(f"{what} has only one group; expected at least two.")
    return codes[:, 0] if len(labels) == 1 else codes
