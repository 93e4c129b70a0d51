"""The one matcher of labels: where a user's labelled values stand among the names we expect.

A label that matches no name is an error, never a reason to go by position. Only pandas' default
labels 0, 1, 2... go by position, unless they are themselves among the names.
"""

from collections.abc import Collection, Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import ConstraintError, did_you_mean, listing
from .._utils.typing import Array
from .numbers import as_array


def squeezed(code: str) -> str:
    """Return code without the spacing and choice of quotes on which formula engines differ."""
    return "".join(code.split()).replace('"', "'").replace("`", "")


class Names:
    """Names that labels are looked up in. `kind` says what they name, and `error` is raised."""

    def __init__(
        self,
        names: Iterable[Hashable],
        kind: str = "coefficient",
        error: type[Exception] = ValueError,
    ) -> None:
        self.names = list(names)
        self.kind = kind
        self.error = error

    def find(self, label: Hashable) -> int | None:
        """Return the position of a name, written exactly or else as text in any spacing."""
        found = self._exact.get(label) or self._loose.get(squeezed(str(label)), [])
        if len(found) > 1:
            found = [j for j in found if str(self.names[j]) == str(label)] or found
        if len(found) > 1:
            raise self.error(
                f"{len(found)} {self.kind}s are named {label!r}; give them distinct names."
            )
        return found[0] if found else None

    def positions(self, labels: Iterable[Hashable], what: str) -> list[int] | None:
        """Return where each label stands among the names, or None if they go by position."""
        labels = list(labels)
        if labels == self.names:
            return list(range(len(labels)))
        places: dict[int, Hashable] = {}
        for label in labels:
            place = self.find(label)
            if place is None:
                if is_default(labels):
                    return None
                hint = did_you_mean(str(label), map(str, self.names))
                raise self.error(
                    f"{what} has the label {label!r}; expected {self.kind} names, among "
                    f"{listing(self.names)}.{hint} To go by position, pass .to_numpy()."
                )
            if place in places:
                raise self.error(f"{what} names {label!r} twice; expected each {self.kind} once.")
            places[place] = label
        return list(places)

    def arrange(self, values: Any, what: str, *, zeros: bool = False) -> Any:
        """Return a Series or dict, or a DataFrame's columns, as an array in the names' order.

        Names that it lacks get zeros if `zeros`, and are otherwise an error. Values that have no
        labels are returned as they are.
        """
        values = pd.Series(dict(values)) if isinstance(values, Mapping) else values
        if not isinstance(values, pd.Series | pd.DataFrame):
            return values
        places = self.positions(values.axes[-1], what)
        if places is None:
            return values
        if not zeros and len(places) < len(self.names):
            absent = [repr(self.names[j]) for j in np.setdiff1d(range(len(self.names)), places)]
            raise self.error(f"{what} lacks {listing(absent)}; expected every {self.kind}.")
        full = np.zeros((*values.shape[:-1], len(self.names)))
        full[..., places] = as_array(values, what, self.error)
        return full

    def arrange_square(self, matrix: Any, what: str, *, zeros: bool = False) -> Any:
        """Arrange both the rows and the columns of a DataFrame."""
        if not isinstance(matrix, pd.DataFrame):
            return matrix
        wide = np.asarray(self.arrange(matrix, what, zeros=zeros))
        return self.arrange(pd.DataFrame(wide.T, columns=matrix.index), what, zeros=zeros).T

    def select(self, labels: Iterable[Hashable], what: str) -> list[int] | None:
        """Return where each name stands among the columns of new data, which may have others."""
        columns = Names(labels, "column", self.error)
        if columns.names == self.names:
            return None
        places = [columns.find(name) for name in self.names]
        absent = [name for name, place in zip(self.names, places) if place is None]
        if absent:
            if is_default(columns.names):
                return None
            others = set(map(str, columns.names)) - set(map(str, self.names))
            raise self.error(
                f"{what} lacks the model's columns {listing([*map(repr, absent)])}."
                f"{did_you_mean(str(absent[0]), others)} Add them, or pass an array to match the "
                "columns by position."
            )
        if len(set(places)) < len(places):
            raise self.error(
                f"Several of the model's columns share a name; pass {what} as an array."
            )
        return [place for place in places if place is not None]

    @cached_property
    def _exact(self) -> dict[Hashable, list[int]]:
        return _places(self.names)

    @cached_property
    def _loose(self) -> dict[Hashable, list[int]]:
        return _places(squeezed(str(name)) for name in self.names)


def _places(keys: Iterable[Hashable]) -> dict[Hashable, list[int]]:
    places: dict[Hashable, list[int]] = {}
    for j, key in enumerate(keys):
        places.setdefault(key, []).append(j)
    return places


def is_default(labels: Collection[Hashable]) -> bool:
    """Tell whether labels are those that pandas gives when it is given none."""
    return list(labels) == list(range(len(labels)))


def aligned(table: Any, point: Any, what: str, square: bool = False) -> Any:
    """Put a table's columns, and its rows if `square`, in the order of a Series' labels."""
    if not (isinstance(table, pd.Series | pd.DataFrame) and isinstance(point, pd.Series)):
        return table
    if all(map(is_default, table.axes if square else table.axes[-1:])):
        return table
    names = Names(point.index, "coordinate")
    return names.arrange_square(table, what) if square else names.arrange(table, what, zeros=True)


def aligned_bounds(rows: Any, lb: Any, ub: Any, what: str = "lb") -> tuple[Any, Any]:
    """Put labelled bounds in the order of a DataFrame's rows, or of an Index of labels."""
    index = rows.index if isinstance(rows, pd.DataFrame) else rows
    if not isinstance(index, pd.Index):
        return lb, ub

    def arranged(bound: Any, what: str) -> Any:
        if not isinstance(bound, pd.Series):
            return bound
        unlabelled = is_default(index) or is_default(bound.index)
        if unlabelled and set(bound.index) != set(index):
            return bound
        return Names(index, "row", ConstraintError).arrange(bound, what)

    return arranged(lb, what), arranged(ub, "ub")


def labelled_like(values: Array, original: Any) -> Any:
    """Give the values the labels of `original`, if that is a pandas object."""
    if not isinstance(original, pd.Series | pd.DataFrame):
        return values
    if values.ndim == 1:
        return pd.Series(values, original.index)
    return pd.DataFrame(values, original.index, original.columns)
