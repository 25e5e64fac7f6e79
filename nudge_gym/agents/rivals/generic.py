"""The rivals that are settings of the paper's generic algorithm, and the settings that each one heeds."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from nudge_gym.agents.learners.tabular.compiled import Walk
from nudge_gym.agents.learners.tabular.generic import (
    Q_RULE,
    SCHEDULES,
    GainRule,
    Settings,
    Tables,
    new_tables,
)
from nudge_gym.agents.method import Method, Result, each, grid
from nudge_gym.agents.rivals.sampling import TabularRival

EPSILON = each("epsilon", 0.02, 0.1, 0.4, 0.9)
CONSTANT = each("learning_rate", 0.002, 0.01, 0.05, 0.3)
INDIVIDUAL = {"schedule": "individual", "learning_rate": 1.0, "decay": 1.0}
ANY_RATE = [*CONSTANT, *grid([INDIVIDUAL], each("decay", 0.55, 0.7))]
GREEDY = each("greedy_only", False, True)
ETA = each("gain_rate", 0.002, 0.02, 0.2)
DECAYING_BETA = {"gain_rate": 1.0, "gain_decay": 1.0}

Q_SETTINGS = ("learning_rate", "schedule", "decay", "dcm_steps", "discount", "discount_by_cost")
BETA_SETTINGS = ("gain_rate", "gain_decay", "greedy_only")
GAIN_SETTINGS = {
    GainRule.FIXED: ("greedy_only",),
    GainRule.RATIO: ("greedy_only",),
    GainRule.REFERENCE: ("greedy_only",),
    GainRule.DIFFERENTIAL: ("gain_rate",),
    GainRule.CENTERING: ("gain_rate",),
}
"""The settings of each way to move ρ that has no step size β."""


class GenericRival(TabularRival):
    rule = Q_RULE
    description = "a model-free rival, which moves ρ at every step"
    heeds: Sequence[str] = Q_SETTINGS

    def __init__(self, gain_rule: GainRule, *arguments: Any, **settings: Any) -> None:
        self.gain_rule = gain_rule
        super().__init__(*arguments, **settings)

    def new_memory(self, walk: Walk) -> Any:
        settings = dict(self.settings)
        split = bool(settings.pop("split", False)) or self.gain_rule == GainRule.SHORTEST_PATH
        return new_tables(walk, Settings(**settings), self.gain_rule, split=split)

    @property
    def tables(self) -> Tables:
        return getattr(self.table.memory, "tables", self.table.memory)

    def start(self) -> None:
        """The reference is the recurrent state where one is known, or else the first."""
        sampler, known = self.sampler, self.sampler.recurrent_index
        self.tables.totals.reference = sampler.state if known is None else known
        if not sampler.makes_splits:
            sampler.reference = sampler.state

    @property
    def action_values(self) -> Any:
        return self.tables.q

    def result(self) -> Result:
        return Result(self.description, self._gain)

    @property
    def _gain(self) -> float:
        totals = self.tables.totals
        if self.gain_rule == GainRule.FIXED:  # Plain discounting has no ρ: report what greedy steps earned.
            return float(totals.reward / totals.cost) if totals.cost else math.nan
        return float(totals.rho)


def generic_method(
    name: str,
    source: str,
    gain_rule: GainRule,
    defaults: Mapping[str, Any],
    points: Sequence[Mapping[str, Any]],
    kind: type[GenericRival] = GenericRival,
    family: str = "model-free",
) -> Method:
    settings = (
        *kind.heeds,
        *GAIN_SETTINGS.get(gain_rule, BETA_SETTINGS),
        "epsilon",
        "restart_every",
        "restart_odds",
    )
    settings += ("split",) * (family == "model-free" and gain_rule != GainRule.SHORTEST_PATH)
    make = partial(kind, gain_rule)
    return Method(name, make, source, family, defaults, points, settings, _ignored)


def _ignored(settings: Mapping[str, Any]) -> dict[str, str]:
    schedule, ignored = settings.get("schedule", Settings.schedule), {}
    if schedule in SCHEDULES and schedule not in ("individual", "global"):
        ignored["decay"] = 'unless schedule is "individual" or "global"'
    if schedule in SCHEDULES and schedule != "dcm":
        ignored["dcm_steps"] = 'unless schedule is "dcm"'
    if settings.get("discount", 1) == 1:
        ignored["discount_by_cost"] = "unless discount is below 1"
    return ignored
