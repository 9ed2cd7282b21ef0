"""The problem that solvers are given, its certificate, and the accuracy that is asked of them."""
