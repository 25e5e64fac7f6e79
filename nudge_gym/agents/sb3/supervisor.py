"""The agent's eye inside ``model.learn``: it reports progress, and stops training between rollouts."""

from typing import Any, cast

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.type_aliases import TrainFreq, TrainFrequencyUnit

from nudge_gym.agents.method import Report
from nudge_gym.agents.sb3.ledger import Ledger
from nudge_gym.core.portable import Data

REPORT_EVERY = 256
"""Steps between reports of progress: a fraction of a second of training."""


class Stop(Exception):
    """Leaves ``model.learn`` between two rollouts, which a callback's False cannot."""


class Supervisor(BaseCallback):
    def __init__(self, ledger: Ledger, end: int, tolerance: float | None, report: Report) -> None:
        super().__init__()
        self.ledger = ledger
        self.end = end
        self.tolerance = tolerance
        self.report = report
        self.cancelled = self.precise = self.mid_rollout = False
        self._reported = len(ledger.history)
        self._next_report = 0

    @property
    def steps_left(self) -> int:
        return self.end - self.ledger.samples

    def within_tolerance(self, interval: tuple[float, float]) -> bool:
        return self.tolerance is not None and interval[1] - interval[0] <= self.tolerance

    def may_go_on(self) -> bool:
        """Report new phases, or else progress, and say whether the user wants more."""
        news: list[Any] = self.ledger.history[self._reported :] or [None]
        self._reported = len(self.ledger.history)
        self._next_report = self.ledger.samples + REPORT_EVERY
        self.cancelled = self.cancelled or not all(map(self.report, news))
        return not self.cancelled

    def _on_rollout_start(self) -> None:
        history = self.ledger.history
        if self._reported < len(history):
            # A poor policy's gain can be measured precisely too, so it must also have stopped rising.
            self.precise = self.ledger.steady and self.within_tolerance(history[-1].interval)
        is_due = self._reported < len(history) or self.ledger.samples >= self._next_report
        if (is_due and not self.may_go_on()) or self.precise:
            raise Stop
        self.mid_rollout = True

    def _on_rollout_end(self) -> None:
        self.mid_rollout = False

    def _on_step(self) -> bool:
        # Only a rollout that waits for an episode's end can outlast the budget.
        return self.steps_left >= self.model.n_envs or not waits_for_episodes(self.model)


def waits_for_episodes(model: BaseAlgorithm) -> bool:
    every = _train_freq(model)
    return every is not None and every.unit is TrainFrequencyUnit.EPISODE


def rollout_steps(model: Any) -> int:
    """The least number of steps that the model can be asked to take."""
    every = _train_freq(model)
    if every is None:
        return model.n_envs * model.n_steps
    return model.n_envs * (1 if waits_for_episodes(model) else every.frequency)


def _train_freq(model: BaseAlgorithm) -> TrainFreq | None:
    """How often an off-policy model trains. SB3 converts it to this type when it sets the model up."""
    return cast(TrainFreq, model.train_freq) if isinstance(model, OffPolicyAlgorithm) else None


def log_name(model: object) -> Data:
    """The argument of ``model.learn`` that names its TensorBoard run, if the agent has put a name on the model."""
    return {key: name for key, name in vars(model).items() if key == "tb_log_name"}
