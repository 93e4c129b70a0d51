"""What `absorb` may be: one factor or several, each a column's name, "a:b", or labels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._data.convert import to_pandas
from ..._data.groups import Labels


def absorbed_factors(absorb: Any) -> dict[str, Any]:
    """Return each factor under the name by which an error refers to it; none for None."""
    factors = _listed(absorb)
    if len(factors) == 1:
        return {"absorb": factors[0]}
    return {f"absorb[{position}]": factor for position, factor in enumerate(factors)}


def _listed(absorb: Any) -> list[Any]:
    if absorb is None:
        return []
    if isinstance(absorb, str | Labels):
        return [absorb]
    if isinstance(absorb, Mapping | set) or not hasattr(absorb, "__len__"):
        raise TypeError(
            "absorb must be a column's name, 'a:b' for combinations, a label for each row, or a "
            f"list of those, not a {type(absorb).__name__}."
        )
    if isinstance(absorb, list | tuple):
        return list(absorb) if _lists_factors(absorb) else [list(absorb)]
    absorb = to_pandas(absorb)
    if isinstance(absorb, pd.DataFrame):
        return [column for _, column in absorb.items()]
    return list(absorb.T) if isinstance(absorb, np.ndarray) and absorb.ndim == 2 else [absorb]


def _lists_factors(items: list[Any] | tuple[Any, ...]) -> bool:
    """Tell factors from one factor's labels, among which a text is repeated."""
    names = [item for item in items if isinstance(item, str)]
    are_factors = all(isinstance(item, str | Labels) or np.ndim(item) for item in items)
    return are_factors and len(set(names)) == len(names)
