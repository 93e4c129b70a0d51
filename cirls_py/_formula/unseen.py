"""The rows of new data in which a factor has a level that the fit never saw."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._design.matrix import DesignMatrix
from .._design.products import Interaction, Operand, assemble
from .._utils.typing import Array


@dataclass(frozen=True, eq=False)
class UnseenLevels:
    """The factor `code`, which has `count` known levels, has none of them in the marked `rows`.

    The design of the new data is the `columns` (None for all) of its `interactions`.
    """

    code: str
    rows: Array
    count: int
    interactions: Sequence[Interaction]
    columns: Sequence[int] | None

    def at(self, rows: Array, levels: Array) -> DesignMatrix:
        """Return the design's row ``rows[k]`` with the factor at ``levels[k]``, for each k."""
        changed = []
        for part in self.interactions:
            operands = [
                Operand(operand.table, levels) if code == self.code else operand.take(rows)
                for code, operand in zip(part.factors, part.operands)
            ]
            changed.append(part._replace(operands=operands))
        design = assemble(changed, np.ones(len(rows), dtype=bool))
        return design if self.columns is None else design.select(self.columns)
