"""`test_constraints` on the deviance itself, where the quadratic is poor."""

from dataclasses import replace

import numpy as np

from .._fit import irls
from .._inference.approximation import Variant
from .._inference.binding import ConstraintTest, as_cone
from .._inference.chibar import mixture_tail
from .._inference.expansions import Expansions
from .._inference.truncated_normal import TruncatedNormal
from .._polyhedron import Polyhedron
from .._utils.linalg import row_space

_SAME_FIT = 1e-6  # in scaled deviance: how near a separated fit comes to its infimum


def at_the_vertex(expansions: Expansions, law: TruncatedNormal) -> TruncatedNormal:
    """Return the law about the best fit in which every inequality binds, if they all can.

    That point is the null of one test and the least favourable for the other. Its information sets
    the weights; that at a separated estimate would be nearly singular.
    """
    normal, apex = law.normal, as_cone(law.region)[1]
    if apex is None or not len(apex):
        return law
    rows = np.vstack([law.polyhedron.C[law.sources] / normal.units, normal.fixed_basis.T])
    rows = row_space(rows)[0].T * normal.units
    values = rows @ (normal.centre + law.tied @ apex)
    vertex = Polyhedron(rows, values, values)
    params = irls.fit(expansions.objective, vertex).params
    there = replace(expansions, estimate=replace(expansions.estimate, params=params), _known={})
    return TruncatedNormal(there.approximation(Variant(centred=True)), law.polyhedron, params)


def likelihood_ratio(test: ConstraintTest, rise: float, df: float | None) -> ConstraintTest:
    """Refer a rise in the scaled deviance to a test's mixture."""
    statistic, weights = rise * (rise > _SAME_FIT), test.weights
    pvalue = mixture_tail(statistic, weights, np.arange(len(weights)), df)
    return ConstraintTest(statistic, pvalue, weights)
