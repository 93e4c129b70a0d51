"""Warnings of constraints on a factor's coefficients that miss a level under its coding."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._terms.factors import Factor
from .._terms.lookup import ModelTerms
from .._utils.errors import warn
from .._utils.typing import Array


class _Coded(NamedTuple):
    """A categorical factor of the term `name`, and its `contrasts` there."""

    name: str
    factor: Factor
    contrasts: Array

    @property
    def variable(self) -> str:
        return self.factor.sole_variable or self.factor.code


def warn_of_level_not_summed(terms: ModelTerms, names: Iterable[str]) -> None:
    """Warn of a sum over a factor whose coefficients are not one for each level."""
    for coded in _reduced_codings(terms, names):
        warn(
            f"zerosum({coded.name!r}) sums the coefficients of {coded.factor.code}, which are one "
            "fewer than its levels: the reference level is left out, and the sum changes the fit. "
            "For level effects that sum to zero, drop zerosum and write "
            f"C({coded.variable}, Sum) in the formula."
        )


def warn_of_level_not_bounded(terms: ModelTerms, names: Iterable[str]) -> None:
    """Warn of bounds under sum coding, where one level's effect is minus the sum of the others."""
    for coded in _reduced_codings(terms, names):
        omitted = (coded.contrasts == -1).all(axis=1)
        others = coded.contrasts[~omitted]
        if omitted.any() and np.array_equal(others, np.eye(len(others))):
            level = (coded.factor.levels or ())[omitted.argmax()]
            warn(
                f"The bounds on {coded.name!r} leave the level {level!r} unbounded: in "
                f"{coded.factor.code} it has no coefficient, and its effect is minus the sum of "
                f"the others. To bound every level, use cirls.limits({coded.variable!r}, ...)."
            )


def _reduced_codings(terms: ModelTerms, names: Iterable[str]) -> Iterator[_Coded]:
    """Yield the factors of the named terms that have fewer columns than levels."""
    for name in names:
        term = terms.term(str(name)) if terms.coefficient(name) is None else None
        if term is None:
            continue
        for factor in term.factors:
            if factor.levels is None:
                continue
            reduced = [each for each in term.contrasts(factor) if each.shape[1] < len(each)]
            if reduced:
                yield _Coded(name, factor, reduced[0])
