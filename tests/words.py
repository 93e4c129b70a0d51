"""What the tests of constraints in words share."""

import statsmodels.formula

from cirls_py._constraints import ModelTerms, build_polyhedron

ENGINE = getattr(getattr(statsmodels.formula, "options", None), "formula_engine", "patsy")


def expand(names, constraints=None, Cmat=None, lb=None, ub=None):
    """Return the polyhedron for a model, or for bare coefficient names."""
    design = ModelTerms(names) if isinstance(names, list) else names._terms()
    return build_polyhedron(design, Cmat, lb, ub, constraints)


def labels(rows):
    return [rows.label(i) for i in range(len(rows))]
