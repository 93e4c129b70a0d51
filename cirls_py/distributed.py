"""Constrained fits on Dask arrays and DataFrames, which may be larger than memory."""

import inspect
from contextlib import nullcontext
from typing import Any

import numpy as np
from statsmodels.genmod import families

try:
    import dask.array
    import dask.dataframe  # noqa: F401
except ImportError as error:
    raise ImportError(
        "cirls_py.distributed needs Dask, which comes with the extra 'dask': "
        "pip install 'cirls-py[dask]'"
    ) from error

from ._constraints import StatedPenalties, build_penalties, build_polyhedron
from ._constraints.build import flatten
from ._constraints.items import Lasso, PenaltyItem
from ._dask.absorbed import AbsorbedDistributedResults, AbsorbedSource, one_factor
from ._dask.factors import Factors, coefficient_names, find_factors, model_terms
from ._dask.model import DistributedModel
from ._dask.partitions import COLLECTIONS, FRAMES, GROUPS, partitions
from ._dask.results import DistributedResults
from ._dask.sandwich import dask_keywords, dask_sandwich
from ._dask.source import DaskSource, Survey
from ._data.checks import drops_missing
from ._data.convert import column_names
from ._design.properties import default_names
from ._inference.settings import checked_settings
from ._likelihoods.absorbed.bias import small_strata_warnings, with_warnings
from ._likelihoods.absorbed.fitting import explaining_absorbed, fit_absorbed
from ._likelihoods.absorbed.likelihood import AbsorbedLikelihood
from ._likelihoods.glm.arguments import own_family
from ._likelihoods.glm.family import scale_rule, unfitted
from ._likelihoods.glm.likelihood import GLMLikelihood
from ._likelihoods.protocol import Likelihood
from ._polyhedron import Polyhedron
from ._procedure import fit_model
from ._utils.typing import Array
from ._validation.options import checked_options, checked_start, unknown_keyword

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
    extras = {"offset": offset, "exposure": exposure}
    extras |= {"freq_weights": freq_weights, "var_weights": var_weights}
    given = {"exog": exog, "endog": endog} | {k: x for k, x in extras.items() if x is not None}
    robust = dask_keywords(cov_type or "nonrobust", cov_kwds)
    if robust is not None and GROUPS in robust:
        given[GROUPS] = robust[GROUPS]
    if absorb is not None:
        given["absorb"] = one_factor(absorb)
    parts = partitions(given)[0]
    factors = find_factors(exog._meta, intercept=True)
    settings = checked_settings(nsim, seed, ci_method, width)

    def first_pass(factors: Factors) -> tuple[DaskSource, Likelihood, Survey]:
        extra = sum(len(positions) - 1 for _, positions in factors.values())
        kind = DaskSource if absorb is None else AbsorbedSource
        source = kind(parts, width + extra, factors, family, missing)
        return source, *source.surveyed(unfitted(family))

    def read(names: list[Any]) -> tuple[Polyhedron, StatedPenalties, Array | None]:
        terms = model_terms(names, factors, family)
        name = getattr(given.get("absorb"), "name", None)
        with nullcontext() if absorb is None else explaining_absorbed([str(name)]):
            rows = build_polyhedron(terms, Cmat, lb, ub, constraints)
            return rows, build_penalties(terms, penalty), checked_start(start_params, terms.names)

    # A mistake in the constraints is reported before any pass, unless the coefficients' names
    # depend on there being a constant column, which the first pass finds.
    early = read(columns) if columns and not factors else None
    source, likelihood, survey = first_pass(factors)
    has_constant = absorb is not None or survey.extremes[0, np.equal(*survey.extremes)].any()
    if factors and not has_constant:
        factors = find_factors(exog._meta, intercept=False)
        source, likelihood, survey = first_pass(factors)
    constants = np.flatnonzero(np.equal(*survey.extremes)).tolist()
    names = coefficient_names(columns, factors) if columns else default_names(width, constants)
    polyhedron, stated, start = early or read(names)
    if any(isinstance(item, Lasso) for item in flatten(penalty)):
        # A lasso looks for the intercept, and compares the columns' ranges.
        terms = model_terms(names, factors, family, extremes=survey.extremes)
        stated = build_penalties(terms, penalty)
    sandwich = None if robust is None else dask_sandwich(str(cov_type), robust, source)

    terms = model_terms(names, factors, family, survey.level_weights)
    problem = polyhedron, stated.penalties, options, start, rule
    if isinstance(source, AbsorbedSource):
        assert isinstance(likelihood, AbsorbedLikelihood)
        outcome = fit_absorbed(likelihood, *problem, lambda: terms)
        biases = small_strata_warnings(family, stated.penalties, source.levels.strata)
        outcome = with_warnings(outcome, biases)
    else:
        outcome = fit_model(likelihood, *problem, terms.defects)
    assert isinstance(outcome.objective.likelihood, GLMLikelihood | AbsorbedLikelihood)
    model = DistributedModel(
        polyhedron,
        outcome.objective.likelihood.family,
        endog_names=survey.response,
        columns=columns,
        labelled=isinstance(exog, FRAMES) or isinstance(endog, FRAMES),
        factors=factors,
        pooled=stated.pooled,
        level_weights=survey.level_weights,
        extremes=survey.extremes,
    )
    statistics = source.statistics(outcome, survey)
    found = model, outcome, sandwich, bool(use_t), settings, statistics
    if isinstance(source, AbsorbedSource):
        return AbsorbedDistributedResults(*found, source)
    return DistributedResults(*found)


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
