"""Draws from the standard normal distribution restricted to a polyhedron."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._polyhedron import Polyhedron
from ..._utils.errors import warn
from ..._utils.threads import one_thread_pool
from ..._utils.typing import Array
from .gibbs import gibbs_draws
from .tilting import tilted_draws

# A chain is reported when its draws are worth less than this share of independent ones, unless
# they are still worth this many.
_LOW_SHARE = 0.1
_ENOUGH = 1000


@dataclass(frozen=True, eq=False)
class Draws:
    """Feasible points, one a row, with the method's name and the least effective sample size."""

    points: Array
    method: str
    effective_size: float


@one_thread_pool()
def sample(
    region: Polyhedron, nsim: int, rng: np.random.Generator, monitor: Array | None = None
) -> Draws:
    """Draw exactly by tilting where enough proposals are accepted, and by a chain elsewhere.

    The region has unit rows that span its space, and an interior. The effective size covers the
    chain's own axes and the rows of `monitor`, which default to the coordinates.
    """
    r = region.C.shape[1]
    if r == 0:
        return Draws(np.empty((nsim, 0)), "exact normal draws", float(nsim))
    points = tilted_draws(region, nsim, rng)
    if points is not None:
        return Draws(points, "minimax tilting", float(nsim))
    points, size, settled = gibbs_draws(
        region, nsim, rng, np.eye(r) if monitor is None else monitor
    )
    if not settled:
        warn(
            "The Gibbs chains had not forgotten their start when the limit on work was reached, so "
            f"the effective number of draws is low (at most {size:,.0f} of {nsim:,}) and standard "
            "errors and simulated intervals may be biased. Profile intervals and p-values need no "
            "draws, and are not affected."
        )
    elif size < min(_LOW_SHARE * nsim, _ENOUGH):
        warn(
            f"The effective number of draws is low: about {size:,.0f} of {nsim:,}, so standard "
            "errors and simulated intervals are imprecise. Raise nsim. Profile intervals and "
            "p-values need no draws, and are not affected."
        )
    return Draws(points, "Gibbs sampling", size)
