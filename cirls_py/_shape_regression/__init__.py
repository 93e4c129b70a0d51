"""Least squares over all functions, of one or several variables, that have a given shape."""

from .regression import ShapeRegressionResults, shape_regression

__all__ = ["ShapeRegressionResults", "shape_regression"]
