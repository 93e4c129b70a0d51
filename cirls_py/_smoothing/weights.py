"""The weights of a model's penalties: given, by REML, or by generalised cross-validation."""

from collections.abc import Sequence
from typing import NamedTuple

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._fit import irls
from .._fit.estimate import AT_LIMIT, Scale
from .._likelihoods.penalised import Penalised
from .._likelihoods.protocol import Likelihood
from .._polyhedron import Polyhedron
from .._utils.errors import warn
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from .gcv import gcv_weights
from .penalty import Criterion, Penalty, Smoothing, weighted_root
from .reml import RemlWeights, reml_weights

# GCV has run to separation if it fits a response at an end of its range to within this share of
# a usual response, and much more closely than REML does.
_NEAR_LIMIT = 1e-2


class ChosenWeights(NamedTuple):
    """The objective under the weights, their records, and a start for the fit if one was found."""

    objective: Penalised
    smoothing: Sequence[Smoothing] = ()
    start: Array | None = None


def choose_weights(
    likelihood: Likelihood,
    polyhedron: Polyhedron,
    penalties: Sequence[Penalty],
    options: irls.Options,
    scale: Scale,
) -> ChosenWeights:
    """Find the weights for REML first, and then those for GCV."""
    if not penalties:
        return ChosenWeights(Penalised(likelihood))
    options = options._replace(trace=False)
    roots = [penalty.root for penalty in penalties]
    criteria = [_criterion(penalty) for penalty in penalties]
    given = [None if isinstance(penalty.lam, str) else penalty.lam for penalty in penalties]

    def fitted(lams: Sequence[float]) -> Array:
        objective = Penalised(likelihood, weighted_root(roots, lams))
        return irls.fit(objective, polyhedron, options).params

    lams = [lam or 0.0 for lam in given]
    start = None
    with one_thread_pool():
        if Criterion.REML in criteria:
            lams, start, _ = _by_reml(likelihood, options, roots, given, scale)
        if Criterion.GCV in criteria:
            known = [None if way is Criterion.GCV else lam for way, lam in zip(criteria, lams)]
            lams = gcv_weights(likelihood, polyhedron, options, roots, known)
            start = None
            params = fitted(lams)
            if likelihood.count_at_limit(params, _NEAR_LIMIT):
                safer = _by_reml(likelihood, options, roots, given, scale).lams
                if likelihood.count_at_limit(params, _NEAR_LIMIT, other=fitted(safer)):
                    lams = safer
                    criteria = _without_gcv(criteria)
    records = zip(penalties, lams, criteria)
    smoothing = [Smoothing(penalty.label, lam, criterion) for penalty, lam, criterion in records]
    return ChosenWeights(Penalised(likelihood, weighted_root(roots, lams)), smoothing, start)


def _criterion(penalty: Penalty) -> Criterion:
    if penalty.lam is None:
        return Criterion.GCV
    return Criterion.REML if penalty.lam == "reml" else Criterion.GIVEN


def _by_reml(
    likelihood: Likelihood,
    options: irls.Options,
    roots: Sequence[Array],
    given: Sequence[float | None],
    scale: Scale,
) -> RemlWeights:
    found = reml_weights(likelihood, options, roots, given, scale, fixed_information=False)
    # On data that the basis can separate, the information vanishes as the weights do, and
    # Laplace's approximation then rises without limit.
    if not found.settled or likelihood.count_at_limit(found.params, AT_LIMIT):
        found = reml_weights(likelihood, options, roots, given, scale, fixed_information=True)
    if not found.settled:
        warn(
            "The choice of lam by REML did not converge. Give lam as a number, or simplify "
            "the model if the data show separation.",
            ConvergenceWarning,
        )
    return found


def _without_gcv(criteria: Sequence[Criterion]) -> list[Criterion]:
    warn(
        "Cross-validation chose so light a penalty that the fit ran to separation, with fitted "
        "means all but on the edge of their range. lam was chosen by REML instead; ask for "
        "that with lam='reml'."
    )
    return [Criterion.REML_AFTER_GCV if way is Criterion.GCV else way for way in criteria]
