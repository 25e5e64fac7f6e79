"""Running a policy on a task: ``as_source``, ``as_policy`` and ``rollout``. It knows no learner, and is not public."""

from nudge_gym.sampling.policies import as_policy
from nudge_gym.sampling.rollouts import rollout
from nudge_gym.sampling.source import Source
from nudge_gym.sampling.tasks import as_source

__all__ = ["Source", "as_policy", "as_source", "rollout"]
