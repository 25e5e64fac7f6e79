"""The default learner, which chooses between a table and a network by what the samples show."""

from typing import Any

import numpy as np

from nudge_gym.agents.driver import nudging_method
from nudge_gym.agents.learner import Finding, Learner
from nudge_gym.agents.learners.fitted.learner import MOST_ACTIONS, FittedLearner
from nudge_gym.agents.learners.planner.learner import PlanningLearner
from nudge_gym.agents.learners.tabular.batch_sampler import BatchSampler
from nudge_gym.agents.method import preset
from nudge_gym.agents.saving import Snapshot, prefixed, under
from nudge_gym.agents.task import Task
from nudge_gym.core.codec import discrete_actions
from nudge_gym.core.transitions import Transitions

SMALL_TABLE = 256
"""A random task with no more pairs of state and action keeps the table: each pair soon has samples enough."""
LARGE_TABLE = 200_000
"""A deterministic one keeps it up to this many, since one sample of each pair tells all."""
PILOT = 8192
"""The table takes at least this many steps, from which the network can also learn."""
SHARED = 1 << 17
"""The most of the table's samples that are kept for a network."""
MISFIT = 4.0
"""The table takes over again if the network's squared error is this many times what the table's would be."""
LEAST_REPEATS, MISFIT_SAMPLES = 16, 1 << 19
"""A table is judged only where its pairs average so many samples, and on at most so many in all, to bound the time."""

REASONS = {
    "small": "The table was chosen because the samples fall on few states, or show no randomness",
    "large": "The network was chosen because the samples spread over too many states for a table",
    "rough": "The table was chosen because a network fitted the samples worse",
}


def choose_learner(task: Task, seed: int | None, *, restart_every: int = 0, online: bool = False) -> Learner:
    """A bare index has no structure to share, and real numbers cannot be tabled. The rest is left to the samples."""
    observations, actions = task.codec.observations, task.codec.actions
    actions.require_discrete()
    if not observations.whole.all():
        if restart_every:
            raise ValueError("restart_every is for tables, and these observations are not discrete.")
        return FittedLearner(task, seed, online=online)
    if observations.is_scalar or restart_every or actions.count > MOST_ACTIONS:
        return PlanningLearner(task, seed, restart_every=restart_every, online=online)
    return ChoosingLearner(task, seed, online)


class ChoosingLearner(Learner):
    """Begins with the table, and decides between phases. Each learner gets the samples that the other took."""

    def __init__(self, task: Task, seed: int | None, online: bool) -> None:
        source, rng = task.source(), np.random.default_rng(seed)
        self._network = FittedLearner(task, seed, source, rng, online=online)
        self._table = PlanningLearner(task, seed, BatchSampler(source, rng, self._share), online=online)
        self.stride = source.copies
        self._choice, self._handed_over = "small", 0
        """The key of the reason for the choice, and the samples that the network had when it began."""

    @property
    def _active(self) -> Learner:
        return self._network if self._choice == "large" else self._table

    @property
    def _answering(self) -> Learner:
        """The table answers until the network has had a trial."""
        return self._active if self._network.value() else self._table

    @property
    def description(self) -> str:  # type: ignore[override]
        choice = self._choice if self._answering is self._active else "small"
        return f"{self._answering.description}. {REASONS[choice]}"

    @property
    def anytime(self) -> bool:  # type: ignore[override]
        return self._active.anytime

    @property
    def steps(self) -> int:
        return self._network.steps

    @property
    def earned(self) -> tuple[float, float]:
        return self._network.earned

    @property
    def policy(self) -> Any:
        return self._answering.policy

    @property
    def recurrent_state(self) -> Any:
        return self._answering.recurrent_state

    @property
    def unsure(self) -> Any:
        return self._answering.unsure

    def act(self, observation: Any, action_masks: Any = None) -> Any:
        return self._answering.act(observation, action_masks)

    def phase_length(self, budget: int) -> int:
        table = self._table
        if self._choice == "small" and self.steps >= PILOT:
            if table.tried > (SMALL_TABLE if table.is_random else LARGE_TABLE):
                self._choice, self._handed_over = "large", self._network.replay.added
        elif self._choice == "large" and self._network_misfits():
            self._choice = "rough"
            table.learn_from(self._network.replay.since(self._handed_over))
        length = self._active.phase_length(budget)
        # The table's phases can be very long, and would put off the choice.
        return min(length, max(3 * self.steps, PILOT - self.steps)) if self._choice == "small" else length

    def begin(self, rho: float, steps: int) -> None:
        self._active.begin(rho, steps)

    def train(self, env: Any, steps: int) -> None:
        self._active.train(env, steps)

    def value(self) -> Finding | None:
        return self._active.value()

    def snapshot(self) -> Snapshot:
        table, network = self._table.snapshot(), self._network.snapshot()
        data = {"table": table.data, "network": network.data, "choice": [self._choice, self._handed_over]}
        return Snapshot(data, {**prefixed("table", table.arrays), **prefixed("network", network.arrays)})

    def restore(self, snapshot: Snapshot) -> None:
        data, arrays = snapshot.data, snapshot.arrays
        self._table.restore(Snapshot(data["table"], under("table", arrays)))
        self._network.restore(Snapshot(data["network"], under("network", arrays)))
        self._choice, self._handed_over = data["choice"]

    def _share(self, step: Transitions) -> None:
        if self._choice == "small" and self._network.replay.added < SHARED:
            self._network.replay.add(step, step.is_sample)

    def _network_misfits(self) -> bool:
        """Whether the network's errors between a state's actions are far larger than a table's noise would be."""
        values, replay = self._network.values, self._network.replay
        if values is None or replay.added > replay.most:
            return False
        rows = np.arange(0, len(replay), len(replay) // MISFIT_SAMPLES + 1)
        # A random mix of the columns is quicker to sort than the rows are.
        mix = np.random.default_rng(0).random(replay.samples.origin.shape[1])
        states = np.unique((replay.samples.origin[rows] * mix).sum(axis=1), return_inverse=True)[1]
        pairs = np.unique(states * MOST_ACTIONS + replay.samples.action[rows], return_inverse=True)[1]
        n_states, n_pairs = states.max() + 1, pairs.max() + 1
        if len(rows) < LEAST_REPEATS * n_pairs or n_pairs == n_states:
            return False
        errors = values.residuals(rows)
        of_pair, of_state = (
            (np.bincount(each, errors) / np.bincount(each))[each] for each in (pairs, states)
        )
        noise = np.sum((errors - of_pair) ** 2) / (len(rows) - n_pairs) * (n_pairs - n_states)
        return bool(np.sum((of_pair - of_state) ** 2) - noise > MISFIT * noise)


METHODS = [
    nudging_method(
        "auto", choose_learner, "Chooses planner or fitted by the samples", supports=discrete_actions
    ),
    preset("nudging", "The default agent: the same as auto", inner="auto"),
    preset(
        "nudging-online", "The same, losing as little as it can while it learns", inner="auto", online=True
    ),
]
