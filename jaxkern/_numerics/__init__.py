"""Arithmetic that knows nothing of kernels or losses."""
