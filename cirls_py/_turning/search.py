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
from .._utils.progress import Bar, progress
from .._utils.threads import one_thread_pool
from .._utils.typing import Array
from ..qp._interior import infeasible_error
from .bounds import LowerBounds

# Two deviances are the same if they differ by this share.
_SAME_DEVIANCE = 1e-11
# Where the bounds are tight, so many fits settle the search. Otherwise the rest is bisected.
_PROMISING_FITS = 8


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
    with (
        one_thread_pool(),
        np.errstate(over="ignore", invalid="ignore", divide="ignore"),
        progress(None, "Turning points", "fit") as bar,
    ):
        return _Search(objective, polyhedron, options, start, bar).run()


class _Search:
    """`least` bounds the deviance at each turning point, and `pending` marks those still in play.

    A box is a range of steps for each turn.
    """

    def __init__(
        self,
        objective: Penalised,
        polyhedron: Polyhedron,
        options: irls.Options,
        start: Array | None,
        bar: Bar,
    ) -> None:
        self.objective = objective
        self.polyhedron = polyhedron
        self.options = options
        self.start = start
        self.bar = bar
        self.bounds = LowerBounds(Identification(objective, polyhedron.opened()), polyhedron)
        self.guess = np.nan_to_num(self.bounds.guess())
        self.least = np.full(self.guess.shape, -inf)
        self.pending = np.ones(self.guess.shape, dtype=bool)
        self.best: Turned | None = None
        self.failures: list[InfeasibleError] = []

    def run(self) -> Turned:
        for _ in range(_PROMISING_FITS):
            if self.pending.any():
                self._fit(self._most_promising())
        shape: tuple[int, ...] = self.pending.shape
        self._bisect([range(steps) for steps in shape])
        if self.best is None:
            raise self._contradiction()
        return self.best

    def _contradiction(self) -> InfeasibleError:
        """Name rows that rule out every turning point, with the turns' own steps last."""
        steps = {row for turn in self.polyhedron.turns for row in turn.rows.ravel().tolist()}
        for failure in self.failures:
            if steps.isdisjoint(failure.rows):
                return failure
        involved = {row for failure in self.failures for row in failure.rows}
        rows = sorted(involved - steps) + sorted(involved & steps)
        return infeasible_error(self.polyhedron, rows)

    def _most_promising(self) -> list[range]:
        """Return the turning point with the lowest bound, and of several the best guess."""
        lowest = self.pending & (self.least == self.least[self.pending].min())
        place = np.where(lowest, self.guess, inf).argmin()
        return [range(step, step + 1) for step in np.unravel_index(place, lowest.shape)]

    def _bisect(self, box: list[range]) -> None:
        """Settle a box. The fit with all its steps free bounds the deviance at each of them."""
        places = np.nonzero(self.pending[_slices(box)])
        if not len(places[0]):
            return
        box = [steps[each.min() : each.max() + 1] for steps, each in zip(box, places)]
        if len(places[0]) != 2:  # two points are cheaper to fit than to bound first
            self._fit(box)
        if len(places[0]) == 1:
            return
        longest = int(np.argmax([len(steps) for steps in box]))
        steps = box[longest]
        halves = [
            [*box[:longest], half, *box[longest + 1 :]]
            for half in (steps[: len(steps) // 2], steps[len(steps) // 2 :])
        ]
        for half in sorted(halves, key=lambda half: self.guess[_slices(half)].min()):
            self._bisect(half)

    def _fit(self, box: list[range]) -> None:
        self.bar.update()
        try:
            fit = irls.fit(self.objective, self.polyhedron.free_in(box), self.options, self.start)
        except InfeasibleError as error:
            self.failures.append(error)
            self.pending[_slices(box)] = False
            return
        if all(len(steps) == 1 for steps in box):
            self.pending[_slices(box)] = False
            if fit.deviance < self._to_beat or self.best is None:
                self.best = Turned(fit, tuple(int(steps.start) for steps in box))
                self.start = fit.params if fit.converged else self.start
        if fit.converged:
            self.least = np.fmax(self.least, self.bounds.around(fit))
        self.pending &= self.least < self._to_beat

    @property
    def _to_beat(self) -> float:
        return inf if self.best is None else self.best.fit.deviance * (1 - _SAME_DEVIANCE)


def _slices(box: list[range]) -> tuple[slice, ...]:
    return tuple(slice(steps.start, steps.stop) for steps in box)
