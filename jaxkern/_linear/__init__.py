"""The linear system behind every second-order step and every derivative.

With G the Gram and H the loss's curvature, find δ, and an intercept b if there is one, such that

    δ = g + H(c − f),    f = Gδ + b,    and with an intercept, the columns of δ sum to `total`.

With covariates Z, read Zb for b and Zᵀδ for those sums. For a Newton step g is the excess and c is
zero. `_implicit.py` derives the systems of derivatives.

| File          | Holds                                                                   |
|---------------|-------------------------------------------------------------------------|
| `system`      | The interface: `Factorization.system` gives a solver for one H          |
| `curvature`   | The forms of H: diagonal, in blocks, or known by its products           |
| `expected`    | H averaged over the noise, for the statistics of a loss with kinks      |
| `cholesky`    | A factor of I + GH for a diagonal H, which exists despite rounding      |
| `direct`      | The system of one H for all columns, which solver and derivative share  |
| `joint`       | One factor over all the entries, where few columns are coupled          |
| `dual`        | Conjugate gradients for any H, given an approximate Gram                |
| `woodbury`    | Those approximate Grams: the matrix itself, or a low-rank factor        |
| `spectral`    | Conjugate gradients in the Gram's eigenbasis, for an H of bounded range |
| `choose`      | Which of them a problem gets                                            |

`factorize` does the work that depends on G alone, so that a grid of hyperparameters shares it.
"""
