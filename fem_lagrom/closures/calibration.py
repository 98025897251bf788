"""Calibration to the training statistics."""

import numpy as np

from fem_lagrom.closures.closure import Closure
from fem_lagrom.closures.training import Training
from fem_lagrom.core.checks import count
from fem_lagrom.online.model import ReducedModel
from fem_lagrom.online.term import Term


class Calibration(Closure):
    name = "calibration"
