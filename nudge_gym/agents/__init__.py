"""The outer agent, its inner learners, and the rival methods."""

import lazy_loader

from nudge_gym.core.estimate import GainEstimate
from nudge_gym.sampling.comparison import compare_policies
from nudge_gym.sampling.evaluation import evaluate_gain
from nudge_gym.sampling.tuning import Tuned, tune

__getattr__, _, __all__ = lazy_loader.attach_stub(__name__, __file__)  # The lazy names are in __init__.pyi.
__all__ += ["GainEstimate", "Tuned", "compare_policies", "evaluate_gain", "tune"]
__dir__ = __all__.copy
