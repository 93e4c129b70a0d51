"""Cut a model's arguments into the same runs of rows, without reading them where possible."""

from collections.abc import Callable, Sequence
from math import isnan
from typing import Any, NamedTuple

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from .._data.convert import PANDAS

FRAMES = (dd.DataFrame, dd.Series)
COLLECTIONS = (da.Array, *FRAMES)
# The name of the argument that labels each row's cluster.
GROUPS = "groups"

_REMEDY = (
    "Select all the arguments from one Dask DataFrame, after any filtering or repartitioning. For "
    "arrays of unknown chunk sizes, call compute_chunk_sizes() on each."
)
_KNOWN_CATEGORIES = (
    " A factor needs known categories: call categorize() on the table, or give the levels in "
    "order with astype(pd.CategoricalDtype([...], ordered=True))."
)


class Partitions(NamedTuple):
    """A dict of the arguments for each run of rows, and the runs' lengths, NaN if unknown."""

    parts: list[Delayed]
    lengths: Sequence[float]


def partitions(arguments: dict[str, Any]) -> Partitions:
    """Cut the arguments into runs of rows.

    DataFrames, or else `exog`, set the runs; arrays are cut to match, and scalars repeated.
    """
    arguments = {name: _checked(values, name) for name, values in arguments.items()}
    frames = {name: x for name, x in arguments.items() if isinstance(x, FRAMES)}
    arrays = {name: x for name, x in arguments.items() if isinstance(x, da.Array)}
    fixed = {name: x for name, x in arguments.items() if not isinstance(x, COLLECTIONS)}
    if frames:
        # Dask's tuning is left out: it merges the files behind each selection of columns in its
        # own way, after which the partitions of two arguments would hold different rows.
        with dask.config.set({"optimization.tune.active": False}):
            leader = map_frames(_bundle, frames, {}, (None, object)).to_delayed()
        lengths: Sequence[float] = (np.nan,) * len(leader)
    else:
        leader = _blocks(arrays["exog"])
        lengths = arrays["exog"].chunks[0]
    if not all(_same_runs(array.chunks[0], lengths) for array in arrays.values()):
        lengths = _measured(leader, lengths)
        arrays = {name: _recut(array, name, lengths) for name, array in arrays.items()}
    blocks = {name: _blocks(array) for name, array in arrays.items()}
    parts = [
        dask.delayed(_joined)(
            leader[i] if frames else {}, {name: each[i] for name, each in blocks.items()}, fixed
        )
        for i in range(len(lengths))
    ]
    return Partitions(parts, lengths)


def map_frames(
    function: Callable[[dict[str, Any]], object],
    frames: dict[str, Any],
    fixed: dict[str, Any],
    meta: Any,
) -> Any:
    """Call `function` on a dict of the frames' matching partitions and the `fixed` values."""
    (first, leader), *others = frames.items()
    for name, frame in others:
        if frame.npartitions != leader.npartitions:
            raise ValueError(
                f"The partitions are not aligned: {first} has {leader.npartitions} and {name} has "
                f"{frame.npartitions}. {_REMEDY}"
            )
    names = list(frames)

    def apply(*parts: Any) -> Any:
        return function(_joined(dict(zip(names, parts)), fixed))

    return dd.map_partitions(apply, *frames.values(), meta=meta, enforce_metadata=False)


def _checked(values: Any, name: str) -> Any:
    """Return a Dask collection of whole rows, or a scalar."""
    if isinstance(values, dd.Series) and name in (GROUPS, "absorb"):  # labels may be of any type
        return values
    if isinstance(values, FRAMES):
        table = values.to_frame(name) if isinstance(values, dd.Series) else values
        for column, dtype in table.dtypes.items():
            factor = isinstance(dtype, pd.CategoricalDtype)
            if name == "exog" and factor and table[column].cat.known:
                continue
            if factor or isinstance(dtype, pd.StringDtype):
                hint = _KNOWN_CATEGORIES if name == "exog" else ""
                raise ValueError(
                    f"Column {column!r} of {name} must be numeric, but its type is {dtype}.{hint}"
                )
        return values
    if isinstance(values, (str, *PANDAS)):
        raise TypeError(
            f"{name} must be a Dask collection, a NumPy array or a number, not a "
            f"{type(values).__name__}. Select it from the same Dask DataFrame as the rest."
        )
    if np.ndim(values) == 0:
        return values.compute() if dask.is_dask_collection(values) else values
    array = values if isinstance(values, da.Array) else _as_dask(np.asanyarray(values))
    if array.ndim > 2:
        raise ValueError(f"{name} must have one or two dimensions, but has shape {array.shape}.")
    return array.rechunk({1: -1}, method="tasks") if array.ndim == 2 else array


def _as_dask(values: np.ndarray) -> da.Array:
    # Dask cannot size the chunks of objects, such as text labels.
    return da.from_array(values, chunks=-1 if values.dtype == object else "auto")


def _blocks(array: da.Array) -> list[Delayed]:
    # Optimising each argument alone would repeat the work that they share.
    return list(array.to_delayed(optimize_graph=False).ravel())


def _same_runs(first: Sequence[float], second: Sequence[float]) -> bool:
    """Runs of unknown length are taken to match; `_joined` finds out if they do not."""
    return np.array_equal(first, second, equal_nan=True)


def _measured(blocks: list[Delayed], lengths: Sequence[float]) -> tuple[int, ...]:
    if isnan(sum(lengths)):
        lengths = dask.compute(*map(dask.delayed(_length), blocks))
    return tuple(map(int, lengths))


def _length(block: Any) -> int:
    return len(next(iter(block.values())) if isinstance(block, dict) else block)


def _recut(array: da.Array, name: str, lengths: tuple[int, ...]) -> da.Array:
    if isnan(array.shape[0]):
        array = array.copy().compute_chunk_sizes()
    if len(array) != sum(lengths):
        raise ValueError(f"{name} has {len(array)} rows, but the data have {sum(lengths)}.")
    return array.rechunk({0: lengths}, method="tasks")


def _bundle(part: dict[str, Any]) -> dict[str, Any]:
    return part


def _joined(*groups: dict[str, Any]) -> dict[str, Any]:
    """Merge the arguments of one run, which must hold the same rows."""
    part = {name: values for group in groups for name, values in group.items()}
    (first, leader), *others = ((name, x) for name, x in part.items() if np.ndim(x))
    for name, values in others:
        if len(values) != len(leader):
            problem = f"{len(leader)} rows in {first} but {len(values)} in {name}"
        elif isinstance(values, PANDAS) and not values.index.equals(leader.index):
            problem = f"different indices in {first} and {name}"
        else:
            continue
        raise ValueError(f"The partitions are not aligned: one has {problem}. {_REMEDY}")
    return part
