"""The learner that fits small networks to all samples."""

from nudge_gym.agents.driver import nudging_method
from nudge_gym.agents.learners.fitted.learner import FittedLearner
from nudge_gym.core.codec import discrete_actions

METHODS = [
    nudging_method(
        "fitted",
        FittedLearner,
        "Fits small networks to all samples, with no discount",
        supports=discrete_actions,
    )
]
