"""Small problems as a solver meets them."""

import jaxkern as jk
from jaxkern._inputs.given import Given
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import as_inputs, read_gram, with_gram


def problem_of(gram, y, loss=jk.losses.Square(), lam=1.0, weights=None, intercept=False):
    gram, sample = read_gram(gram, Given(y, weights, None, intercept))
    return build_problem(with_gram(as_inputs(sample, loss, lam), gram)).problem
