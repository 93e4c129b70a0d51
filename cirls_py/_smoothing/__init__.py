"""Quadratic penalties and the choice of their weights."""
