"""Errors, limits, linear algebra, threads and progress, which every layer shares."""
