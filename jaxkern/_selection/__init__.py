"""Choosing hyperparameters: paths, cross-validation, default grids and hypergradients."""
