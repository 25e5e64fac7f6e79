"""What our agent and its rivals share: ``learn``, ``predict``, ``gain`` and ``policy``."""

import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import Any

import gymnasium

from nudge_gym.agents.run import Phase
from nudge_gym.wrappers import NudgedRewardWrapper
from nudge_gym.wrappers.costs import Cost


class Agent:
    _run: Any

    def __init__(self, env: Any, seed: int | None, cost: Cost) -> None:
        self.env = env
        self.seed = None if seed is None else whole_number(seed, "seed", 0)
        self.cost = cost
        self.interrupted = False
        """Whether Ctrl-C ended the last ``learn``."""

    @property
    def num_timesteps(self) -> int:
        """The steps taken so far."""
        return self._run.num_timesteps

    @property
    def gain(self) -> float:
        """The estimate of the best reward per unit cost."""
        return self._run.gain

    @property
    def policy(self) -> Any:
        """For a tabular learner, an action per state."""
        return self._run.policy

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Any, None]:
        """The action for an observation or a batch, as in SB3. A tabular policy is always deterministic."""
        return self._run.predict(observation, deterministic, action_masks), None

    def _learn(
        self, steps: int, tolerance: float | None, progress_bar: bool, on_phase: Callable[[Phase], bool]
    ) -> None:
        self.interrupted = False
        start = self.num_timesteps
        with _progress(steps, progress_bar) as show:

            def report(phase: Phase | None) -> bool:
                show(self.num_timesteps - start)
                return phase is None or on_phase(phase)

            try:
                self._run.learn(steps, tolerance, report)
                show(steps)
            except KeyboardInterrupt:
                self.interrupted = True
        if self.interrupted:
            warnings.warn(
                f"Interrupted after {self.num_timesteps:,} steps; what was learnt is kept.", stacklevel=3
            )


@contextmanager
def _progress(total: int, visible: bool) -> Iterator[Callable[[int], None]]:
    if not visible:
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("Learning", total=total)
        yield lambda done: bar.update(task, completed=done)


def whole_number(value: Any, name: str, least: int) -> int:
    """Accepts 1e6 too."""
    if isinstance(value, bool) or not (
        isinstance(value, Real) and least <= float(value) < math.inf and value % 1 == 0
    ):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)  # type: ignore[call-overload]


def nudged(env: Any, recurrent_state: Any, cost: Cost) -> NudgedRewardWrapper:
    """The environment in its wrapper, unless the user has put it there."""
    if not isinstance(env, gymnasium.Env):
        raise TypeError(
            f'This learner needs one Gymnasium environment, not {env!r}. For a model, use gym.make("TabularSMDP-v0", '
            "model=model)."
        )
    if isinstance(env, NudgedRewardWrapper) and recurrent_state is None and cost == "cost":
        return env
    return NudgedRewardWrapper(env, recurrent_state=recurrent_state, cost=cost)


def keyword_options(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


def check_options(owner: str, given: Mapping[str, Any], known: Iterable[str]) -> None:
    if unknown := sorted(set(given) - set(known)):
        raise ValueError(f"{owner} has no setting {unknown[0]!r}. It takes: {', '.join(known) or 'none'}.")
