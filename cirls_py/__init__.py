"""Generalised linear models with linear constraints on the coefficients."""

from importlib import import_module as _import_module

from . import cones, qp
from ._bases import crossbasis, logknots, ns
from ._constraints import bounds, fuse, lasso, limits, ridge, roughness, shape, simplex, zerosum
from ._likelihoods.conditional_logit import ConstrainedConditionalLogit as _ConditionalLogit
from ._likelihoods.cox import ConstrainedPHReg as _PHReg
from ._likelihoods.glm.model import ConstrainedGLM
from ._likelihoods.glm.negative_binomial import NegativeBinomial
from ._likelihoods.glm.tweedie import Tweedie
from ._likelihoods.normal import constrain
from ._likelihoods.ordinal import ConstrainedOrdinal as _Ordinal
from ._results.comparison import compare
from ._results.glm import ConstrainedGLMResults
from ._saving import aliases as _aliases
from ._shape_regression import shape_regression
from ._utils.errors import ConstraintError, InfeasibleError
from .cones._redundancy import check_cmat

_aliases.install()

glm = ConstrainedGLM.from_formula
conditional_logit = _ConditionalLogit.from_formula
ordinal = _Ordinal.from_formula
phreg = _PHReg.from_formula

__all__ = [
    "ConstrainedGLM",
    "ConstrainedGLMResults",
    "ConstraintError",
    "InfeasibleError",
    "NegativeBinomial",
    "Tweedie",
    "bounds",
    "check_cmat",
    "compare",
    "conditional_logit",
    "cones",
    "constrain",
    "crossbasis",
    "fuse",
    "glm",
    "lasso",
    "limits",
    "logknots",
    "ns",
    "ordinal",
    "phreg",
    "qp",
    "ridge",
    "roughness",
    "shape",
    "shape_regression",
    "simplex",
    "zerosum",
]


def __getattr__(name: str) -> object:
    # Dask and scikit-learn are optional and slow to import, so these wait until they are asked for.
    if name in ("distributed", "sklearn"):
        return _import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
