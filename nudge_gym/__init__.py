"""The best long-run reward per unit cost, by optimal nudging.

Importing the package registers its environments with Gymnasium. Everything else loads on first use.
"""

from typing import TYPE_CHECKING

from nudge_gym import envs as envs
from nudge_gym._lazy import lazy_exports

if TYPE_CHECKING:
    from nudge_gym.models import SMDP as SMDP
    from nudge_gym.models import evaluate as evaluate
    from nudge_gym.models import solve as solve
    from nudge_gym.search import Answer as Answer
    from nudge_gym.search import GainSearch as GainSearch
    from nudge_gym.wrappers import NudgedRewardWrapper as NudgedRewardWrapper

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "SMDP": "models",
        "evaluate": "models",
        "solve": "models",
        "GainSearch": "search",
        "Answer": "search",
        "NudgedRewardWrapper": "wrappers",
    },
)
