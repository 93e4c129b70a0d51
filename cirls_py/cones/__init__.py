"""Projections onto cones, polyhedra and other convex sets, and the edges of a cone."""

from ._convex import dykstra
from ._edges import edges
from ._project import project, project_edges

__all__ = ["dykstra", "edges", "project", "project_edges"]
