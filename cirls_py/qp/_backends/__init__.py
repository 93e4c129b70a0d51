"""The solvers of the least-distance problem, a file for each."""
