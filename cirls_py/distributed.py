"""Constrained fits on Dask arrays and DataFrames, which may be larger than memory."""

import inspect
from typing import Any

from statsmodels.genmod import families

try:
    import dask.array
    import dask.dataframe  # noqa: F401
except ImportError as error:
    raise ImportError(
        "cirls_py.distributed needs Dask, which comes with the extra 'dask': "
        "pip install 'cirls-py[dask]'"
    ) from error

from ._constraints.build import flatten
from ._constraints.penalty_items import PenaltyItem
from ._dask.absorbed import one_factor
from ._dask.fitting import Covariance, DaskFit, Stated
from ._dask.partitions import COLLECTIONS, GROUPS
from ._dask.results import DistributedResults
from ._dask.sandwich import dask_keywords
from ._data.checks import drops_missing
from ._data.convert import column_names
from ._inference.settings import checked_settings
from ._likelihoods.glm.arguments import own_family
from ._likelihoods.glm.family import scale_rule
from ._validation.options import checked_options, unknown_keyword

__all__ = ["fit"]


def fit(
    endog: Any,
    exog: Any,
    family: Any = None,
    offset: Any = None,
    exposure: Any = None,
    freq_weights: Any = None,
    var_weights: Any = None,
    missing: str = "none",
    *,
    constraints: Any = None,
    Cmat: Any = None,
    lb: Any = None,
    ub: Any = None,
    penalty: Any = None,
    absorb: Any = None,
    start_params: Any = None,
    maxiter: int = 100,
    tol: float = 1e-8,
    scale: Any = None,
    cov_type: str | None = "nonrobust",
    cov_kwds: dict[str, Any] | None = None,
    use_t: bool | None = None,
    qp_solver: Any = "hinge",
    qp_pars: dict[str, Any] | None = None,
    trace: bool = False,
    nsim: int = 10_000,
    seed: Any = 0,
    ci_method: str | None = None,
    **kwargs: Any,
) -> DistributedResults:
    """Fit a constrained GLM on Dask collections, reading them a partition at a time.

    It runs on Dask's current scheduler: threads by default, or a `distributed` client's cluster.

    Parameters
    ----------
    endog : Dask Series, DataFrame or array
        The response; for a binomial family, it may be two columns of successes and failures.
    exog : Dask DataFrame or array
        The design, with any intercept as a column. A categorical column with known categories
        is a factor, coded as in a formula. Arrays may be chunked in any way. DataFrames and
        Series must all have the same partitions.
    family : statsmodels family, optional
        By default Gaussian.
    offset, exposure, freq_weights, var_weights : Dask Series or array, or float, optional
        As in statsmodels' `GLM`.
    missing : {"none", "raise", "drop"}
        A NaN is an error unless this is "drop".
    constraints, Cmat, lb, ub, penalty
        As in `ConstrainedGLM`, with each column a term of its own. `penalty` takes `ridge` and
        `roughness`, but no matrix.
    cov_type, cov_kwds
        "HC0" to "HC3", or "cluster" with ``{"groups": column}``, where the column has the same
        partitions as `exog`.
    absorb : Dask Series or array, optional
        The labels of one factor to absorb, as in `ConstrainedGLM`; `exog` then has no intercept.
        Each level must lie in one partition, as after ``data.shuffle(on="stratum")``.
    start_params, maxiter, tol, scale, use_t, qp_solver, qp_pars, trace, nsim, seed, ci_method
        As in `ConstrainedGLM.fit`.

    Returns
    -------
    DistributedResults
        With `params`, `bse`, `pvalues`, `cov_params`, `conf_int`, `summary`, a lazy `predict`
        and the attributes of the constraints. It keeps no reference to the data.

    Raises
    ------
    InfeasibleError
        If the constraints contradict each other.

    Examples
    --------
    >>> import numpy as np
    >>> exog = dask.array.eye(3, chunks=1)
    >>> fit(np.array([1.0, 3.0, 2.0]), exog, constraints="x1 <= x2 <= x3").params
    array([1. , 2.5, 2.5])
    """
    _refuse(kwargs)
    if not all(isinstance(item, PenaltyItem | None) for item in flatten(penalty)):
        raise NotImplementedError(
            "penalty as a matrix is not available on Dask collections; use ridge, roughness, "
            "lasso or fuse."
        )
    width, columns = _describe(endog, exog)
    family = own_family(family)
    drops_missing(missing)  # a wrong option is refused before any partition is read
    if isinstance(family, families.Binomial):
        family.n = 1  # statsmodels leaves the trials of its last model here
    options = checked_options(maxiter, tol, qp_solver, qp_pars, trace)
    rule = scale_rule(family, scale)
    keywords = dask_keywords(cov_type or "nonrobust", cov_kwds)
    optional = {
        "offset": offset,
        "exposure": exposure,
        "freq_weights": freq_weights,
        "var_weights": var_weights,
        GROUPS: None if keywords is None else keywords.get(GROUPS),
        "absorb": None if absorb is None else one_factor(absorb),
    }
    arguments = {"exog": exog, "endog": endog}
    arguments |= {name: values for name, values in optional.items() if values is not None}
    stated = Stated(constraints, Cmat, lb, ub, penalty, start_params)
    covariance = Covariance(str(cov_type), keywords, bool(use_t))
    settings = checked_settings(nsim, seed, ci_method, width)
    model = DaskFit(arguments, width, columns, family, missing, stated)
    return model.run(options, rule, covariance, settings)


def _refuse(keywords: dict[str, Any]) -> None:
    for name, value in keywords.items():
        if name != "method":
            raise unknown_keyword(name, list(inspect.signature(fit).parameters)[:-1])
        if value is not None and str(value).lower() != "irls":
            raise NotImplementedError(
                f"method={value!r:.40} is not available on Dask collections. Leave it out, or use "
                "ConstrainedGLM on data in memory."
            )


def _describe(endog: Any, exog: Any) -> tuple[int, list[Any] | None]:
    """Return the number of columns in the design, and their names if they have any."""
    if isinstance(endog, str):
        raise TypeError(
            "Formulas are not available on Dask collections. Pass the response and the "
            "columns: fit(data['y'], data[['const', 'x']])."
        )
    if not isinstance(exog, COLLECTIONS) or exog.ndim == 0:
        raise TypeError(
            f"exog must be a Dask array or DataFrame, not a {type(exog).__name__}. For data in "
            "memory, use ConstrainedGLM."
        )
    width = 1 if exog.ndim == 1 else exog.shape[1]
    if not width > 0:
        raise ValueError(
            f"exog must have a known number of columns, at least one, but has {width}. If it is "
            "unknown, call compute_chunk_sizes()."
        )
    return int(width), column_names(exog._meta)
