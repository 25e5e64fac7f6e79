"""The best long-run reward per unit cost, by optimal nudging.

Importing the package registers its environments with Gymnasium. Everything else loads on first use.
"""

import lazy_loader

from nudge_gym import envs as envs

__version__ = "0.4.0"

__getattr__, _, _names = lazy_loader.attach_stub(__name__, __file__)  # The names are in __init__.pyi.
# The callbacks need an extra, so a star import and ``dir`` leave them out.
__all__ = [name for name in _names if name not in ("envs", "GainEvalCallback", "NudgingCallback")]
__dir__ = __all__.copy
