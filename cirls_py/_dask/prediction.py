"""Predictions that are computed a partition at a time, when they are asked for."""

from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from statsmodels.genmod.families import Family

from .._data.by_row import named_column
from .._data.convert import as_table
from .._data.groups import Labels
from .._data.prediction import PredictionRows, at_new_rows, new_design
from .._design.matrix import DesignMatrix
from .._likelihoods.absorbed.levels import AbsorbedLabels, LevelEffects
from .._likelihoods.glm.arguments import require_log_link
from .._likelihoods.glm.statsmodels_model import predict_rows
from .._utils.typing import Array
from .._validation.labels import Names
from .factors import Factors, coded_design
from .partitions import COLLECTIONS, FRAMES, map_frames, partitions


@dataclass(eq=False)
class Predictor:
    """`columns` are the names by which a table is matched, if the fit had any.

    `effects` are those of an absorbed factor's levels, whose labels are the argument "absorb".
    """

    params: Array
    family: Family
    columns: list[Any] | None
    factors: Factors
    pooled: frozenset[str]
    which: str
    effects: pd.Series | None = None

    def predict(self, arguments: dict[str, Any]) -> Any:
        """Return a Dask Series or array for a Dask `exog`, and otherwise the values."""
        exog = arguments["exog"]
        lazy = [name for name, values in arguments.items() if isinstance(values, COLLECTIONS)]
        if "exog" not in lazy:
            if lazy:
                raise TypeError(f"{lazy[0]} is a Dask collection, so exog must be one too.")
            return self._labelled(arguments)
        if isinstance(exog, dd.DataFrame):
            named = {name: x for name, x in arguments.items() if isinstance(x, str)}
            arguments = arguments | {name: named_column(x, name, exog) for name, x in named.items()}
            if self.columns and set(self.columns) < set(exog.columns):
                exog = exog[self.columns]  # so that the other columns are not read
        if exog.ndim == 1 and len(self.columns or self.params) > 1:
            raise ValueError(
                f"exog has one dimension, but the model has {len(self.params)} columns."
            )
        # A trial on no rows raises now what would otherwise wait for compute().
        empty = exog._meta if isinstance(exog, FRAMES) else np.empty((0, *exog.shape[1:]))
        self._labelled(dict.fromkeys(arguments, 1.0) | {"exog": empty})
        arguments = arguments | {"exog": exog}
        return self._series(arguments) if isinstance(exog, FRAMES) else self._array(arguments)

    def _series(self, arguments: dict[str, Any]) -> dd.Series:
        frames = {name: x for name, x in arguments.items() if isinstance(x, FRAMES)}
        fixed = {name: x for name, x in arguments.items() if name not in frames}
        for name, values in fixed.items():
            if not np.isscalar(values):
                raise TypeError(
                    f"With a Dask DataFrame as exog, {name} must be a number or a Dask Series "
                    f"with the same partitions, not a {type(values).__name__}."
                )
        meta = pd.Series(index=arguments["exog"]._meta.index, dtype=float)
        return map_frames(self._labelled, frames, fixed, meta)

    def _array(self, arguments: dict[str, Any]) -> da.Array:
        parts, lengths = partitions(arguments)
        values = dask.delayed(self._labelled, pure=False)
        blocks = [da.from_delayed(values(part), (n,), float) for part, n in zip(parts, lengths)]
        return da.concatenate(blocks)

    def _labelled(self, part: dict[str, Any]) -> Array | pd.Series:
        """Predict in memory, with the rows' index if they have one."""
        design, index = self._design(part["exog"])
        exposure = part.get("exposure")
        if exposure is not None:
            require_log_link(self.family)
        rows = at_new_rows(design, index, part["exog"], exposure, part.get("offset"))
        if self.effects is not None and design.shape[0]:
            rows = rows._replace(offset=rows.offset + _effects_in_rows(self.effects, part, rows))
        values = predict_rows(rows, self.params, self.family, self.which)
        return values if index is None else pd.Series(values, index)

    def _design(self, exog: Any) -> tuple[DesignMatrix, pd.Index | None]:
        if not self.factors or isinstance(exog, np.ndarray):
            return new_design(exog, self.columns, len(self.params))
        table, _ = as_table(exog.to_frame() if isinstance(exog, pd.Series) else exog, "exog")
        places = Names(self.columns or ()).select(table.columns, "exog")
        if places is not None:
            table = table.iloc[:, places]
        table = table.set_axis(self.columns, axis=1)
        return coded_design(table, self.factors, self.pooled).matrix, table.index


def _effects_in_rows(effects: pd.Series, part: dict[str, Any], rows: PredictionRows) -> Array:
    known = AbsorbedLabels([Labels(np.empty(0, dtype=np.intp), effects.index, str(effects.name))])
    levels = known.locate(part["exog"], [part["absorb"]], len(rows.offset), rows.labels)
    return LevelEffects(effects.to_numpy(), None).in_rows(levels)
