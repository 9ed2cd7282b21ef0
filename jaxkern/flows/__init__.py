"""Kernel regression regularised by early stopping, and the penalised problems it tracks."""

from jaxkern.flows._descend import Descent, descend
from jaxkern.flows._flow import Flow, gradient_flow
from jaxkern.flows._penalized import Penalized, penalized
from jaxkern.flows._predictions import PenalizedPredictions, penalized_predictions
from jaxkern.flows._select import Selection, select

__all__ = [
    "Descent",
    "Flow",
    "Penalized",
    "PenalizedPredictions",
    "Selection",
    "descend",
    "gradient_flow",
    "penalized",
    "penalized_predictions",
    "select",
]
