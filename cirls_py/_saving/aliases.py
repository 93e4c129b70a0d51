"""The paths under which earlier releases saved classes that have since moved.

Pickle imports a class by the path in the file before any ``__setstate__`` runs, so each old path
stays importable. An entry is never removed.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

_PACKAGE = __name__.partition(".")[0]

# A module that is gone, and where its classes are now.
_MODULES = {
    "_errors": "_utils.errors",
    # Only the caches inside a saved prediction or t_test name these.
    **dict.fromkeys(
        ("_inference.law", "_inference.path", "_inference.profile"), "_inference.uncertainty"
    ),
    "_inference.sampling": "_inference.samplers.sampling",
    "_data.model": "_likelihoods.glm.statsmodels_model",
    "_data.container": "_likelihoods.glm.statsmodels_data",
    "_data.formula": "_formula.formula",
    "_data.with_patsy": "_formula.with_patsy",
    "_data.with_formulaic": "_formula.with_formulaic",
    "_data.operands": "_formula.operands",
    "_data.names": "_formula.names",
    "_data.matrix": "_design.matrix",
    "_data.blocks": "_design.blocks",
    "_data.products": "_design.products",
    "_data.saving": "_saving.states",
    "_utils.packing": "_saving.packing",
    "_fit.family": "_likelihoods.glm.family",
    "_fit.links": "_likelihoods.glm.links",
    "_fit.negative_binomial": "_likelihoods.glm.negative_binomial",
    "_fit.source": "_likelihoods.glm.source",
    "_results.results": "_results.glm",
    "_results.uncertainty": "_inference.uncertainty",
    "_results.expansions": "_inference.approximator",
    "_results.robust": "_inference.sandwich",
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
    ("_inference.law", "Law"): ("_saving.states", "Discarded"),
    ("_results.expansions", "Expansions"): ("_saving.states", "Discarded"),
    ("_inference.path", "Face"): ("_saving.states", "Discarded"),
    ("_inference.profile", "Profile"): ("_saving.states", "Discarded"),
    **{
        (module, name): ("_constraints.penalty_items", name)
        for module in ("_constraints._items", "_constraints.items")
        for name in ("Ridge", "Roughness", "ridge", "roughness")
    },
    ("_model", "ConstrainedGLM"): ("_likelihoods.glm.model", "ConstrainedGLM"),
    ("_bases.lags", "Linear"): ("_bases.dlnm", "Linear"),
    ("_bases.lags", "Indicators"): ("_bases.dlnm", "Indicators"),
    ("_results.prediction", "_Tangent"): ("_results.linearisation", "Tangent"),
    ("_data.rows", "Rows"): ("_data.rows", "RowSelection"),
    ("_data.with_patsy", "Factor"): ("_formula.with_patsy", "Regressor"),
}


def install() -> None:
    """Make every old path importable; a class is looked up only when a file names it."""
    for old in _MODULES:
        sys.modules[f"{_PACKAGE}.{old}"] = ModuleType(f"{_PACKAGE}.{old}")
    for old in {*_MODULES, *(module for module, _ in _CLASSES)}:
        vars(import_module(f"{_PACKAGE}.{old}"))["__getattr__"] = partial(_moved, old)


def _moved(old_module: str, name: str) -> object:
    """Return what an earlier release had under this name in this module."""
    if (old_module, name) in _CLASSES:
        module, name = _CLASSES[old_module, name]
    elif old_module in _MODULES and not name.startswith("__"):
        module = _MODULES[old_module]
    else:
        raise AttributeError(f"module '{_PACKAGE}.{old_module}' has no attribute {name!r}")
    return getattr(import_module(f"{_PACKAGE}.{module}"), name)
