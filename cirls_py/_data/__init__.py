"""From the data that users have to a validated statsmodels GLM. Knows nothing of constraints."""

from .model import CheckedGLM

__all__ = ["CheckedGLM"]
