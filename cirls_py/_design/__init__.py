"""The design matrix, dense, sparse or by blocks, and its algebra."""
