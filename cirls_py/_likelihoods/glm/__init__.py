"""The generalised linear model: families, links, and the passes over its rows."""
