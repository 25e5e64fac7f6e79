"""The sparse model, its files, exact evaluation and exact solvers."""

from typing import TYPE_CHECKING

from nudge_gym._lazy import lazy_exports

if TYPE_CHECKING:
    from nudge_gym.models.smdp import SMDP as SMDP

__getattr__, __dir__, __all__ = lazy_exports(__name__, {"SMDP": "smdp"})
