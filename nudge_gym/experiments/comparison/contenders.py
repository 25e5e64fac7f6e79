"""The methods that a comparison can run, by name."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from nudge_gym.agents.methods import METHODS

NUDGING: dict[str, dict[str, Any]] = {
    "nudging": {},
    "nudging-two-tables": {"inner": "two-tables"},
    "nudging-q": {"inner": "q-learning"},
    "nudging-published": {"inner": "q-learning", "rule": "minmax", "restart_every": 0},
    "empirical-model": {},
}
"""Ours, which are never tuned. ``empirical-model`` solves the plain frequencies of ``nudging``'s samples."""

SHORTLIST = (
    "nudging",
    "nudging-published",
    "differential-q",
    "r-learning",
    "rvi-q",
    "sspq",
    "discounted-q",
    "centered-q",
    "h-learning",
)
SAMPLING = (*NUDGING, *(name for name, method in METHODS.items() if method.family != "sweeps"))


class Contender(NamedTuple):
    label: str
    method: str
    fixed: Mapping[str, Any]
    """Settings that the user gave, which tuning leaves alone."""

    def candidates(self, tune: bool) -> Sequence[dict[str, Any]]:
        """The settings to choose from. A rival's defaults are always among them."""
        if self.method in NUDGING:
            return [{**NUDGING[self.method], **self.fixed}]
        method = METHODS[self.method]
        every = [{**method.defaults, **point, **self.fixed} for point in [{}, *(method.grid if tune else [])]]
        return [settings for number, settings in enumerate(every) if settings not in every[:number]]


def contender(label: str, method: str, fixed: Mapping[str, Any]) -> Contender:
    if method not in NUDGING and method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose from all, {', '.join([*NUDGING, *METHODS])}.")
    return Contender(label, method, fixed)


def make_agent(env: Any, method: str, settings: Mapping[str, Any], cost: Any, seed: int) -> Any:
    from nudge_gym.agents import OptimalNudgingAgent, RivalAgent

    if method in NUDGING:
        return OptimalNudgingAgent(env, cost=cost, seed=seed, **settings)
    return RivalAgent(env, method, cost=cost, seed=seed, **settings)
