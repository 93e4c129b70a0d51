"""The likelihood ratio test of a fit against a restricted one.

Usually the restricted model is the larger one under a linear hypothesis, and the p-value is that of
the profile test on the deviance. Otherwise the statistic is at most that of the restricted fit
against the unconstrained one, and takes its degrees of freedom: the parameters that the restricted
fit lacks, and the rank that binds in it (Cox and Shi 2023).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._design.matrix import DenseMatrix, DesignMatrix
from .._fit import irls
from .._inference.intervals.reference import Reference
from .._likelihoods.penalised import Penalised
from .._polyhedron import Polyhedron
from .._turning.search import best_fit
from .._utils.errors import ConstraintError, warn
from .._utils.linalg import row_space
from .._utils.typing import Array
from .comparison import Candidate, require_same_rows
from .criteria import CriteriaResults

# Two scaled deviances that differ by less than this belong to the same fit.
_SAME_FIT = 1e-5
# A column is a combination of others if it misses them by less than this share of its length.
_IN_SPAN = 1e-6
# In such a combination of unit columns, a smaller weight is the rounding of the normal equations.
_ZERO_WEIGHT = 1e-8
# Two offsets that differ by less than this are the same.
_SAME_OFFSET = 1e-9


class LikelihoodRatioTest(NamedTuple):
    """The rise in the scaled deviance, its p-value, and the parameters that are tested."""

    statistic: float
    pvalue: float
    df: float


class _Hypothesis(NamedTuple):
    """``rows @ params == values``."""

    rows: Array
    values: Array


class _Coefficients(NamedTuple):
    """A fit's coefficients, its design and offset if at hand, and its equalities' rows."""

    names: list[str]
    params: Array
    design: DesignMatrix | None
    offset: Array
    equalities: Array
    df_eliminated: int

    @classmethod
    def of(cls, results: Any) -> _Coefficients:
        model = results.model
        # A GLM keeps its exposure as a logarithm, and a `FormulaModel` has only `_offset`.
        parts = [getattr(model, name, None) for name in ("offset", "exposure", "_offset")]
        offset = sum((np.asarray(part) for part in parts if part is not None), start=np.zeros(()))
        if not isinstance(results, CriteriaResults):
            dense = None if model.exog is None else DenseMatrix(model.exog)
            no_rows = np.empty((0, len(results.params)))
            return cls(list(map(str, model.exog_names)), results.params, dense, offset, no_rows, 0)
        design = model._terms().design if model._has_data else None
        polyhedron = results._uncertainty.polyhedron
        equalities = polyhedron.C[polyhedron.is_equality]
        eliminated = round(results.df_model + results._df_null - results._estimate.dimension)
        return cls(results._names, results._estimate.params, design, offset, equalities, eliminated)


class LikelihoodRatioResults(CriteriaResults):
    """Adds `compare_lr_test`."""

    def compare_lr_test(self, restricted: Any) -> LikelihoodRatioTest:
        """Test a restricted model against this one, by the rise in the deviance.

        Parameters
        ----------
        restricted : results
            A fit to the same rows, with fewer or simpler terms, or with more constraints.

        Returns
        -------
        statistic, pvalue, df : float
            The rise divided by the scale; its p-value, which allows for the constraints and, by
            the F distribution, for an estimated scale; and the number of parameters tested.

        Examples
        --------
        >>> import cirls_py as cirls
        >>> data = {"dose": [0, 0, 1, 1, 2, 2], "y": [1.0, 2.0, 4.0, 5.0, 3.0, 4.0]}
        >>> rising = cirls.glm("y ~ C(dose)", data, constraints=cirls.shape("dose", "inc")).fit()
        >>> round(rising.compare_lr_test(cirls.glm("y ~ 1", data).fit()).statistic, 2)
        16.67
        """
        larger = Candidate.of(self)
        smaller = Candidate.of(restricted)
        _require_comparable(larger, smaller)
        is_penalised = bool(self.lam or getattr(smaller.results, "lam", None))
        hypothesis = self._hypothesis_of(smaller)
        # Deviances of two powers do not compare, and nor do likelihoods at two Pearson scales.
        estimates_power = larger.estimates_family and not larger.counts_events
        can_refit = _has_data(self) and _has_data(smaller.results)
        if is_penalised or (estimates_power and not can_refit):
            return self._hypothesis_test(hypothesis)

        normal = self._uncertainty.approximation()
        reference = self._uncertainty.reference(self._estimates_scale)
        if estimates_power:
            statistic = self._rise_at_own_nuisance(smaller.results) / normal.scale
        else:
            statistic = (smaller.misfit - larger.misfit) / normal.scale
        df = _free_parameters(larger) - _free_parameters(smaller)
        most_df = _free_parameters(larger) - smaller.df
        if isinstance(smaller.results, CriteriaResults):
            most_df += smaller.results._estimate.searched  # the rank that binds is what counts
        if df < 0 or statistic < -_SAME_FIT:
            raise ValueError(
                "The restricted model is not a special case of this one: it has more parameters or "
                "fits better. Call larger.compare_lr_test(smaller), and give the smaller model the "
                "larger's constraints on the terms that it keeps."
            )
        df = float(df or most_df)
        if statistic <= _SAME_FIT:
            return LikelihoodRatioTest(max(float(statistic), 0.0), 1.0, df)
        if most_df <= 0:
            raise ValueError(
                "The two models have as many parameters, so neither is a special case of the "
                "other. Rank them with cirls_py.compare(...)."
            )
        pvalue = None
        if self._uncertainty.has_inequalities and not _has_data(self):
            warn(
                "These results keep no data, so the p-value cannot allow for their constraints and "
                "may be too large. Test before remove_data, or use wald_test."
            )
        if hypothesis is not None and self._uncertainty.has_inequalities:
            pvalue = self._profile_pvalue(hypothesis, statistic, reference)
        if pvalue is None:
            pvalue = float(reference.tail(statistic, most_df))
        return LikelihoodRatioTest(float(statistic), pvalue, df)

    def _profile_pvalue(
        self, hypothesis: _Hypothesis, statistic: float, reference: Reference
    ) -> float | None:
        """Return None if the restricted fit is worse than the hypothesis alone makes it."""
        rise = self._rise_under(hypothesis)
        if not len(hypothesis.rows) or not statistic <= rise + _SAME_FIT < np.inf:
            return None
        test = self._uncertainty.joint_test(*hypothesis, reference.df is not None, "likelihood")
        # The statistic is below the rise if the restricted fit has its own nuisance parameter.
        return float(reference.tail(test.statistic * statistic / rise, test.df))

    def _rise_at_own_nuisance(self, restricted: CriteriaResults) -> float:
        """Refit the restricted model at this fit's nuisance parameter, for the rise in deviance."""
        assert self._nuisance is not None
        likelihood = restricted._likelihood().with_nuisance(self._nuisance.value)
        refit = best_fit(Penalised(likelihood), restricted.model._polyhedron, irls.DEFAULT_OPTIONS)
        return refit.fit.deviance - self._fit_data().objective.deviance(self._estimate.params)

    def _hypothesis_test(self, hypothesis: _Hypothesis | None) -> LikelihoodRatioTest:
        """Test on this fit's own penalised deviance, at its weights and without any lasso."""
        if hypothesis is None or not len(hypothesis.rows):
            raise ValueError(
                "Under a penalty, compare_lr_test needs the data, and a restricted model that "
                "leaves out or simplifies some of this one's terms but absorbs the same factors. "
                "With an estimated var_power it needs the data of both fits. Otherwise rank the "
                "fits with cirls_py.compare(...)."
            )
        uncertainty = self._uncertainty.unselected
        test = uncertainty.joint_test(*hypothesis, self._estimates_scale, "likelihood")
        pvalue = uncertainty.reference(self._estimates_scale).tail(test.statistic, test.df)
        return LikelihoodRatioTest(
            float(self._rise_under(hypothesis)), float(pvalue), float(test.df)
        )

    def _rise_under(self, hypothesis: _Hypothesis) -> float:
        """Return the rise in this model's scaled deviance when it is fitted under a hypothesis."""
        uncertainty = self._uncertainty.unselected
        objective = uncertainty.approximator.data.objective
        rows, values = hypothesis
        polyhedron = uncertainty.plausible.stack(Polyhedron(rows, values, values))
        try:
            deviance = best_fit(objective, polyhedron, irls.DEFAULT_OPTIONS).fit.deviance
        except ConstraintError:
            return np.inf
        rise = deviance - objective.deviance(uncertainty.estimate.params)
        return max(rise, 0.0) / uncertainty.approximation().scale

    def _hypothesis_of(self, restricted: Candidate) -> _Hypothesis | None:
        """Return what a restricted model says of these coefficients, if that can be found."""
        if not self._uncertainty.has_data:
            return None
        own = _Coefficients.of(self)
        other = _Coefficients.of(restricted.results)
        # Such a model is blind to a constant in its linear predictor.
        free_constant = restricted.family is None or own.df_eliminated > 0
        embedding = _by_name(own, other)
        has_designs = own.design is not None and other.design is not None
        if embedding is None and has_designs:
            embedding = _by_regression(own, other, free_constant)
        shift = None if embedding is None else _offset_shift(own, other, free_constant)
        if embedding is None or shift is None:
            if has_designs:
                warn(
                    "The restricted model's columns and offset are not combinations of this "
                    "model's, so the models may not be nested, and the test holds only if they "
                    "are. Splines with other knots are not; rank such fits with "
                    "cirls_py.compare(...)."
                )
            return None
        if own.df_eliminated != other.df_eliminated:  # no coefficients can state this
            return None
        normal = self._uncertainty.approximation()
        directions = (embedding @ row_space(other.equalities)[1]).T * normal.units
        spanned = np.vstack([directions, normal.unidentified_basis.T])
        rows = row_space(spanned, _IN_SPAN)[1].T
        rows = np.where(np.abs(rows) < _ZERO_WEIGHT, 0.0, rows) * normal.units
        return _Hypothesis(rows, rows @ (embedding @ other.params + shift))


def _has_data(results: object) -> bool:
    """Tell whether these are results of this package that can be fitted again."""
    return isinstance(results, CriteriaResults) and results._uncertainty.has_data


def _require_comparable(larger: Candidate, smaller: Candidate) -> None:
    require_same_rows([larger, smaller])
    for candidate in (larger, smaller):
        if candidate.results.cov_type != "nonrobust":
            raise ValueError(
                "A likelihood ratio test assumes the model's own covariance, but a fit has "
                f"cov_type={candidate.results.cov_type!r}. Test the larger model's coefficients "
                "with wald_test or wald_test_terms, which use it."
            )
    links = {type(getattr(candidate.family, "link", None)) for candidate in (larger, smaller)}
    if len(links) > 1 or not larger.has_variance_of(smaller):
        raise ValueError(
            "The two fits have different families or links, so neither is a special case of the "
            "other. Rank them with cirls_py.compare(...)."
        )


def _free_parameters(candidate: Candidate) -> float:
    """Return the parameters that a fit would spend if no inequality bound."""
    results = candidate.results
    if not isinstance(results, CriteriaResults) or not results._uncertainty.has_inequalities:
        return candidate.df
    return (
        candidate.df + results._uncertainty.approximation().dimension - results._estimate.dimension
    )


def _by_name(own: _Coefficients, other: _Coefficients) -> Array | None:
    """Return the matrix that places the other's coefficients among these, if they are the same."""
    if not set(other.names) <= set(own.names):
        return None
    embedding = np.eye(len(own.names))[:, [own.names.index(name) for name in other.names]]
    if own.design is None or other.design is None:
        return embedding
    columns = embedding[: own.design.shape[1], : other.design.shape[1]]
    return embedding if _reproduces(own.design, columns, other.design, False) else None


def _by_regression(own: _Coefficients, other: _Coefficients, free_constant: bool) -> Array | None:
    """Return the matrix that writes the other's columns in these, if there is one."""
    assert own.design is not None and other.design is not None
    width = own.design.shape[1]
    other_width = other.design.shape[1]
    if own.names[width:] != other.names[other_width:]:
        return None
    weights = _combinations(own.design, other.design, free_constant)
    return None if weights is None else block_diag(weights, np.eye(len(own.names) - width))


def _offset_shift(own: _Coefficients, other: _Coefficients, free_constant: bool) -> Array | None:
    """Return the coefficients that turn this offset into the other's, if any do.

    An exposure, for example, is the hypothesis that its logarithm has a coefficient of 1.
    """
    shift = np.zeros(len(own.names))
    if own.design is None or other.design is None:
        return shift
    if np.allclose(own.offset, other.offset, rtol=0, atol=_SAME_OFFSET):
        return shift
    difference = DenseMatrix(np.reshape(other.offset - own.offset, (-1, 1)))
    weights = _combinations(own.design, difference, free_constant)
    if weights is None:
        return None
    shift[: len(weights)] = weights[:, 0]
    return shift


def _combinations(design: DesignMatrix, other: DesignMatrix, free_constant: bool) -> Array | None:
    """Return the weights for which ``design @ weights`` is the other design, if there are any."""
    count, width = design.shape
    if other.shape[0] != count:
        return None
    gram = design.gram()
    crossed = np.zeros((width, other.shape[1]))
    for j in range(other.shape[1]):
        column = other.column(j)
        crossed[:, j] = design.rmatvec(column - column.mean() if free_constant else column)
    if free_constant:
        sums = design.rmatvec(np.ones(count))
        gram = gram - np.outer(sums, sums) / count
    lengths = np.sqrt(np.maximum(gram.diagonal(), 0.0))
    lengths = np.where(lengths > 0, lengths, 1.0)[:, None]
    weights = np.linalg.lstsq(gram / lengths / lengths.T, crossed / lengths, rcond=None)[0]
    weights[np.abs(weights) < _ZERO_WEIGHT * np.abs(weights).max(axis=0, initial=0.0)] = 0.0
    weights /= lengths
    return weights if _reproduces(design, weights, other, free_constant) else None


def _reproduces(
    design: DesignMatrix, weights: Array, other: DesignMatrix, free_constant: bool
) -> bool:
    """Tell whether ``design @ weights`` is the other design, by one random combination."""
    if design.shape[0] != other.shape[0]:
        return False
    lengths = np.sqrt(other.gram().diagonal())
    probe = np.random.default_rng(0).normal(size=len(lengths)) / np.where(lengths > 0, lengths, 1.0)
    residual = design.matvec(weights @ probe) - other.matvec(probe)
    if free_constant:
        residual = residual - residual.mean()
    return bool(np.linalg.norm(residual) <= _IN_SPAN * np.sqrt(len(lengths)))
