"""Targets on the scale of the predictions, for ridge fits that stand in for any fit."""

from typing import Any

import numpy as np
from jaxtyping import Array

from jaxkern._inputs.given import Given
from jaxkern._numerics.arrays import ratio
from jaxkern._numerics.reductions import totals
from jaxkern._problem.hessian import local_smoothness
from jaxkern._runtime.compilation import compiled
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import Inputs, as_inputs, read_gram, with_gram
from jaxkern.grams import Features
from jaxkern.grams._base import AnyGram
from jaxkern.losses._formula import Formula
from jaxkern.sklearn._padding import padded


@compiled
def _anchors(gram: AnyGram, inputs: Inputs) -> tuple[Array, Array]:
    problem, centre, *_ = build_problem(with_gram(inputs, gram))
    weighted = problem.mass * local_smoothness(problem, problem.target)
    return problem.target + centre, ratio(*totals(weighted, problem.mass))


def working_targets(
    y: np.ndarray, weights: np.ndarray, loss: Any, intercept: bool, offset: Any, covariates: Any
) -> tuple[np.ndarray, float]:
    """What is left for the kernel to fit, and a formula's curvature there beside the square's.

    For a formula that is where each loss is least, such as log y. The covariates are taken out by
    least squares.
    """
    y = y.reshape(len(y), -1).astype(float)
    curvature = 1.0
    if isinstance(loss, Formula):
        labels = padded(y)
        given = Given(labels, padded(weights, "constant"), intercept=True)
        gram, sample = read_gram(Features(0 * labels[:, :1]), given)
        anchors, bend = _anchors(gram, as_inputs(sample, loss, 1.0))
        y = np.asarray(anchors)[: len(y)]
        curvature = float(bend)
    if offset is not None:
        y = y - offset.reshape(len(y), -1)
    if covariates is not None:
        centred = covariates - intercept * np.average(covariates, 0, weights)
        root = np.sqrt(weights)[:, None]
        y = y - centred @ np.linalg.lstsq(root * centred, root * y)[0]
    return y, curvature
