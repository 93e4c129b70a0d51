"""Refuse a formula of too many columns, before its engine builds a square matrix for a factor."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._utils.limits import MAX_COEFFICIENTS, require_few_coefficients
from .._validation.numbers import as_scalar
from .syntax import categorised

# The argument, second if given by position, that sets the width of an engine's own basis.
_SIZE_ARGUMENTS = {"cr": "df", "cs": "df", "cc": "df", "poly": "degree"}


class Width(NamedTuple):
    """A factor's number of levels, or of columns if it is numeric."""

    columns: int
    is_categorical: bool

    @property
    def reduced(self) -> int:
        """The columns that it has beside an intercept."""
        return self.columns - 1 if self.is_categorical else self.columns


def require_few_levels(code: str, count: int, is_response: bool) -> None:
    """Refuse a factor that would pass the limit alone."""
    if count <= MAX_COEFFICIENTS:
        return
    name = categorised(code)
    remedy = (
        f"If {name} is a quantity, enter it as a number, as a spline such as ns({name}, df=4), or "
        "in bins from pd.cut. If its values are groups, merge the rare ones, or leave the term out "
        f"and pass absorb={name!r} to cirls.glm."
    )
    if is_response:
        remedy = "The response is text or categorical: make it numeric, or merge its levels."
    require_few_coefficients(count, f"{code}, with one for each of its distinct values,", remedy)


def require_small_basis(name: str, args: Sequence[Any], keywords: Mapping[str, Any]) -> None:
    """Refuse a call of an engine's own transform that asks for too many columns."""
    if name == "te":
        count = math.prod(math.prod(np.shape(margin)[1:]) for margin in args)
        require_few_coefficients(count, "te()", "Give its margins a lower df.")
    elif name in _SIZE_ARGUMENTS:
        argument = _SIZE_ARGUMENTS[name]
        size = keywords.get(argument, args[1] if len(args) > 1 else None)
        if as_scalar(size) > MAX_COEFFICIENTS:
            what = f"{name}() with {argument}={size}"
            require_few_coefficients(int(size), what, f"Use a lower {argument}.")


def require_few_columns(terms: Sequence[Sequence[str]], widths: Mapping[str, Width]) -> None:
    """Refuse terms, each given as its factors' codes, that together are sure to pass the limit.

    In any coding, a model has a column for each cell of its largest term, and for each product
    of the reduced columns of every term.
    """
    cells = [math.prod(widths[code].columns for code in term) for term in terms]
    reduced = sum(math.prod(widths[code].reduced for code in term) for term in terms)
    fewest = max([reduced, *cells])
    if fewest > MAX_COEFFICIENTS:
        largest = terms[cells.index(max(cells))]
        groups = ":".join(categorised(code) for code in largest if widths[code].is_categorical)
        remedy = "Give its factors fewer levels or columns"
        if groups:
            remedy += f", or leave the term out and pass absorb={groups!r} to cirls.glm"
        what = f"The formula, whose largest term is {':'.join(largest)},"
        require_few_coefficients(fewest, what, remedy + ".")
