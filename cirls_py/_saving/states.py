"""Pickle what formulas are made of, and mark saved states with the version of their format."""

import importlib
import io
import pickle
import types
from collections.abc import Collection
from typing import Any, NoReturn

import numpy as np
import patsy

from .._utils.typing import Array

# Raised when what is saved changes. Each class translates its older states in `__setstate__`, and
# `aliases` keeps the old paths of classes that moved.
FORMAT = 3
# An array of up to this many numbers is saved as it is, whatever it holds.
_SMALL_ARRAY = 10_000


def stamped(state: dict[str, Any], without: Collection[str] = ()) -> dict[str, Any]:
    """Return a copy of an object's attributes to save, marked with the format."""
    kept = {name: value for name, value in state.items() if name not in without}
    return kept | {"_format": FORMAT}


def unstamped(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes in a saved state, if this release can read it."""
    if state["_format"] > FORMAT:
        raise pickle.UnpicklingError(
            "This model was saved by a later release of cirls-py. Upgrade cirls-py to load it."
        )
    return {name: value for name, value in state.items() if name != "_format"}


class _Pickler(pickle.Pickler):
    """Also saves modules, by name, and patsy's objects, which are plain but refuse to pickle."""

    def persistent_id(self, obj: object) -> str | None:
        return "variables" if isinstance(obj, patsy.EvalEnvironment) else None

    def reducer_override(self, obj: object) -> Any:
        if isinstance(obj, types.ModuleType):
            return importlib.import_module, (obj.__name__,)
        if isinstance(obj, types.FunctionType) and hasattr(obj, "__patsy_stateful_transform__"):
            if obj.__module__.startswith(__name__.partition(".")[0]):
                return NotImplemented  # our bases are saved by name, and so serve both engines
            return patsy.stateful_transform, (obj.__patsy_stateful_transform__,)
        if type(obj) is np.ndarray and obj.dtype == float and obj.size > _SMALL_ARRAY:
            places = np.flatnonzero(obj != 0)  # a contrast matrix is mostly zeros
            if 4 * len(places) < obj.size:
                return array_from_nonzeros, (obj.shape, places, obj.flat[places])
        from_patsy = any(base.__module__.startswith("patsy.") for base in type(obj).__mro__)
        if from_patsy and not isinstance(obj, np.ndarray):
            return object.__new__, (type(obj),), vars(obj)
        return NotImplemented


def array_from_nonzeros(shape: tuple[int, ...], places: Array, values: Array) -> Array:
    """Return an array that was saved without its zeros."""
    array = np.zeros(shape)
    array.flat[places] = values
    return array


def freeze(value: object) -> bytes | str:
    """Pickle a value on its own, or return the reason why that cannot be done."""
    stream = io.BytesIO()
    try:
        _Pickler(stream, protocol=4).dump(value)
    except Exception as error:  # a user's object may raise anything
        return f"it could not be saved ({error})"
    return stream.getvalue()


def thaw(frozen: bytes | str, what: str, environment: object = None) -> Any:
    """Undo `freeze`. What cannot be restored becomes a `Lost`, which fails only if it is used."""
    if isinstance(frozen, str):
        return Lost(what, frozen)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: str) -> object:
            return environment

    try:
        return Unpickler(io.BytesIO(frozen)).load()
    except Exception as error:
        return Lost(what, f"it could not be loaded ({error})")


class Lost:
    """Stands for a part of a formula that did not survive saving and loading."""

    def __init__(self, what: str, reason: str) -> None:
        self.message = (
            f"The formula cannot be applied to new data without {what}: {reason}. Define the "
            "formula's functions with def in a module that both programs can import, or pass "
            "rows of the design matrix with transform=False."
        )

    def fail(self) -> NoReturn:
        raise ValueError(self.message)

    def __call__(self, *args: object, **kwargs: object) -> NoReturn:
        self.fail()


class Discarded:
    """Receives a cache that format 1 saved with an `Uncertainty`, which makes its own anew."""
