"""The one linear system, behind ridge regression, second-order steps, derivatives and diagnostics.

With G the Gram, H the loss's curvature and Z the unpenalised columns, find δ and b such that

    δ = g + H(c − f),    f = Gδ + Zb,    Zᵀδ = total.

For g = 0 that is (G + H⁻¹)δ + Zb = c: ridge regression on the targets c, with the noise H⁻¹. A
Newton step has c = 0, and g is what the coefficients lack.

| File                  | Holds                                                                |
|-----------------------|----------------------------------------------------------------------|
| `system`              | The protocol: a `Form` makes a `System` for each H                   |
| `curvature`           | H: diagonal, in blocks, or known by its products                     |
| `span`, `border`      | Z, and its elimination                                               |
| `conjugate_gradients` | The one iteration                                                    |
| `direct`              | The form `Direct`, with its factors in `cholesky` and `joint`        |
| `weights`             | The form `Weights`, for explicit features                            |
| `eigenbasis`          | The form `Eigenbasis`, for many columns and an H of bounded range    |
| `preconditioned`      | The form `Preconditioned`, with `woodbury` and `neighbours`          |
| `single`              | Products in float32, for `Preconditioned`                            |
| `either`              | Two forms, between which the value of `lam` decides                  |

`_solve/choose.py` says which form a problem gets.
"""
