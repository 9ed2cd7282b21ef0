"""The linear system behind every second-order step and every derivative.

With G the Gram and H the loss's curvature, find δ, and an intercept b if there is one, such that

    δ = g + H(c − f),    f = Gδ + b,    and with an intercept, the columns of δ sum to `total`.

`factorize` does the work that depends on G alone, so that a grid of hyperparameters shares it.
"""
