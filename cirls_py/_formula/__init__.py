"""Formulas, under either engine: from a text and a table to the columns of each term."""
