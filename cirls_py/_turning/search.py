"""The best fit over all the turning points: fit the most promising until no other can be better."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from .._fit import irls
from .._fit.hessian import Identification
from .._likelihoods.penalised import Penalised
from .._polyhedron import Polyhedron
from .._utils.errors import InfeasibleError
from .._utils.progress import progress
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from .bounds import LowerBounds

# Two deviances are the same if they differ by this share.
_SAME_DEVIANCE = 1e-11


class Turned(NamedTuple):
    """A fit, and the step in which each turn of its polyhedron lies."""

    fit: irls.Fit
    turning: tuple[int, ...]


def best_fit(
    objective: Penalised, polyhedron: Polyhedron, options: irls.Options, start: Array | None = None
) -> Turned:
    """Minimise over a polyhedron, or over the union that its turns make of it."""
    if not polyhedron.turns:
        return Turned(irls.fit(objective, polyhedron, options, start), ())
    with one_thread_pool(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return _search(objective, polyhedron, options, start)


def _search(
    objective: Penalised, polyhedron: Polyhedron, options: irls.Options, start: Array | None
) -> Turned:
    bounds = LowerBounds(Identification(objective, polyhedron.opened()), polyhedron)
    guess = np.nan_to_num(bounds.guess())
    least = np.full(guess.shape, -inf)
    pending = np.ones(guess.shape, dtype=bool)
    best = None
    failure = None
    with progress(guess.size, "Turning points", "point") as bar:
        while pending.any():
            turning = _most_promising(pending, least, guess)
            pending[turning] = False
            try:
                fit = irls.fit(objective, polyhedron.turning_in(turning), options, start)
            except InfeasibleError as error:
                failure = failure or error
                continue
            if best is None or fit.deviance < best.fit.deviance * (1 - _SAME_DEVIANCE):
                best = Turned(fit, turning)
                start = fit.params if fit.converged else start
            if fit.converged:
                least = np.fmax(least, bounds.around(fit))
            pending &= least < best.fit.deviance * (1 - _SAME_DEVIANCE)
            bar.update(guess.size - np.count_nonzero(pending) - bar.n)
    if best is None:
        assert failure is not None
        raise failure
    return best


def _most_promising(pending: Array, least: Array, guess: Array) -> tuple[int, ...]:
    """Return the turning point with the lowest bound, and of several the best guess."""
    lowest = pending & (least == least[pending].min())
    place = np.where(lowest, guess, inf).argmin()
    return tuple(int(step) for step in np.unravel_index(place, guess.shape))
