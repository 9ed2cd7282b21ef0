"""Linear functionals as observations and constraints: their stencils, their Gram and their fit."""
