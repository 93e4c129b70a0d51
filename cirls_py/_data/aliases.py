"""The paths under which earlier releases saved classes that have since moved.

Pickle imports a class by the path in the file before any ``__setstate__`` runs, so each old path
stays importable. An entry is never removed.
"""

import sys
from importlib import import_module
from types import ModuleType

_PACKAGE = __name__.partition(".")[0]

# A module that is gone, and where its classes are now.
_MODULES = {
    "_errors": "_utils.errors",
    # Only the caches inside a saved prediction or t_test name these.
    **dict.fromkeys(
        ("_inference.law", "_inference.path", "_inference.profile"), "_results.uncertainty"
    ),
    "_inference.sampling": "_inference.samplers.sampling",
    "_tables": "_results.tables",
    "_redundancy": "cones._redundancy",
    "_constraints._items": "_constraints.items",
    **{
        f"_shape_regression._{name}": f"_shape_regression.{name}"
        for name in ("convex", "differences", "line", "regression", "ties")
    },
}
# A class that has another name, or is not where the rest of its module went.
_CLASSES: dict[tuple[str, str], tuple[str, str]] = {
    ("_inference.law", "Law"): ("_results.uncertainty", "Discarded"),
    ("_inference.path", "Face"): ("_results.uncertainty", "Discarded"),
    ("_inference.profile", "Profile"): ("_results.uncertainty", "Discarded"),
    ("_data.rows", "Rows"): ("_data.rows", "RowSelection"),
    ("_data.with_patsy", "Factor"): ("_data.with_patsy", "Regressor"),
}


def install() -> None:
    """Make every old path importable; a class is looked up only when a file names it."""
    for old in _MODULES:
        sys.modules[f"{_PACKAGE}.{old}"] = ModuleType(f"{_PACKAGE}.{old}")
    for old in {*_MODULES, *(module for module, _ in _CLASSES)}:

        def find(name: str, old: str = old) -> object:
            if name.startswith("__") or not (old in _MODULES or (old, name) in _CLASSES):
                raise AttributeError(f"module '{_PACKAGE}.{old}' has no attribute {name!r}")
            module, name = _CLASSES.get((old, name)) or (_MODULES[old], name)
            return getattr(import_module(f"{_PACKAGE}.{module}"), name)

        vars(import_module(f"{_PACKAGE}.{old}"))["__getattr__"] = find
