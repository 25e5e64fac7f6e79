"""What ``inner=`` stands for when it is a user's object or function, and not a name."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol, runtime_checkable

import gymnasium
import numpy as np

from nudge_gym.agents.driver import phase_run
from nudge_gym.agents.learner import TRIAL_SHARE, Finding, InnerLearner, Learner, NotRecurrentError
from nudge_gym.agents.learners.neural import sb3_run
from nudge_gym.agents.method import Method, Run, any_spaces
from nudge_gym.agents.saving import Snapshot, state_of, stateful
from nudge_gym.agents.task import Environment, Task, nudged
from nudge_gym.core.checks import check_options, keyword_options
from nudge_gym.core.costs import Cost
from nudge_gym.core.estimate import Sums
from nudge_gym.core.policy import Policy
from nudge_gym.sampling import Source, as_source
from nudge_gym.sampling.calling import FunctionPolicy
from nudge_gym.search import Answer
from nudge_gym.wrappers import NudgedRewardWrapper
from nudge_gym.wrappers.nudged import is_nudged

MEASURED_SHARE = 0.25
"""With no recurrent state, the share of a phase that measures the greedy policy: as much as an SB3 model's."""


@runtime_checkable
class Forgetful(Protocol):
    def forget(self) -> None: ...


class OwnLearner(Learner):
    """A user's ``InnerLearner``. A bare value gets its error and cycle cost from the steps that were taken.

    With no recurrent state there is no cycle to have a value. Each phase then ends by measuring the greedy policy, and
    that gain is the next ρ, as for an SB3 model.
    """

    default_rule = "minmax"
    trial_share = TRIAL_SHARE

    def __init__(
        self,
        task: Task,
        seed: int | None,
        inner: InnerLearner,
        *,
        transfer: bool = True,
        error_bars: bool = True,
    ) -> None:
        env = task.env
        if not transfer and not isinstance(inner, Forgetful):
            raise TypeError("transfer=False needs the learner to have a forget() method.")
        self._env = env
        self._inner = inner
        self._seed = seed
        self._transfer = transfer
        self._error_bars = error_bars
        self._steps = 0
        self._recurred = False
        self._source = as_source(env)
        self._greedy = FunctionPolicy(self._source.codec, inner.act)
        self._measured: Sums | None = None
        if env.renewal == "none":
            self.default_rule = "dinkelbach"
            self.estimates_optimum = False

    @property
    def steps(self) -> int:
        return self._steps + self._source.steps

    @property
    def policy(self) -> object:
        space = self._env.observation_space
        if not isinstance(space, gymnasium.spaces.Discrete):
            return self._inner.act
        return np.array([self._inner.act(state) for state in range(space.start, space.start + space.n)])

    def begin(self, rho: float, steps: int) -> None:
        if not self.steps:
            self._env.reset(seed=self._seed)
        elif not self._transfer and isinstance(self._inner, Forgetful):
            self._inner.forget()
        self._env.statistics.clear()

    def train(self, env: NudgedRewardWrapper, steps: int) -> None:
        measured = 0 if self.estimates_optimum else int(MEASURED_SHARE * steps)
        self._inner.train(env, steps - measured)
        self._steps += steps - measured
        if measured:
            self._measured = Sums(1, measured)
            with self._on_trial() as (policy, source):
                source.start()
                source.run(policy, self._measured)

    def value(self) -> Finding | None:
        if not self.estimates_optimum:
            return self._measured_finding()
        measured = self._env.statistics
        answer = self._inner.value()
        if answer is None or isinstance(answer, Finding):
            return answer
        self._recurred |= measured.cycles > 0
        if measured.steps and not self._recurred:
            raise NotRecurrentError(measured.steps)
        cost = measured.mean_cycle_cost if measured.mean_cycle_cost > 0 else None
        if not isinstance(answer, Answer):
            error = measured.error * cost if cost and self._error_bars and measured.error < math.inf else 0.0
            answer = Answer(float(answer), error, cost)
        return Finding(answer, min_cycle_cost=cost and (measured.least_cycle_cost or cost / 10), trusted=True)

    def _measured_finding(self) -> Finding | None:
        """A step plays the part of a cycle."""
        sums = self._measured
        if sums is None or sums.length < 2 or not sums.costs.any():
            return None
        found, cost = sums.estimate(), float(sums.costs.sum() / sums.length)
        answer = Answer((found.gain - self._env.rho) * cost, found.error * cost, cost)
        return Finding(answer, found.gain, found.interval, min_cycle_cost=cost)

    @contextmanager
    def _on_trial(self) -> Iterator[tuple[Policy, Source]]:
        self._source.started = False  # The learner has moved the environment.
        yield self._greedy, self._source

    def act(self, observation: object, action_masks: object = None) -> object:
        return self._inner.act(observation)

    def snapshot(self) -> Snapshot:
        return Snapshot({"steps": self.steps, "recurred": self._recurred}, state_of(self._inner))

    def restore(self, snapshot: Snapshot) -> None:
        self._steps = snapshot.data["steps"]
        self._recurred = snapshot.data["recurred"]
        stateful(self._inner).set_state(snapshot.arrays)


OWN = "own"
"""The name under which a user's learner is saved."""


def method_for(inner: object) -> Method:
    if isinstance(inner, InnerLearner) and not isinstance(inner, type):
        make: Callable[..., Run] = partial(phase_run, partial(_complete, inner))
    elif callable(inner) and (not isinstance(inner, type) or issubclass(inner, InnerLearner)):
        make = partial(_run_of_factory, inner)
    else:
        raise TypeError(
            "inner must be a learner's name, an object with train, value and act, or a function such as "
            f'lambda env: PPO("MlpPolicy", env), not {inner!r}.'
        )
    return Method(OWN, make, "A user's learner", "own", supports=any_spaces, nudges=True)


def _complete(inner: InnerLearner, task: Task, seed: int | None, **options: bool) -> Learner:
    check_options("Your learner", options, [] if isinstance(inner, Learner) else keyword_options(OwnLearner))
    return inner if isinstance(inner, Learner) else OwnLearner(task, seed, inner, **options)


def _run_of_factory(
    factory: Callable[[Environment], object],
    env: Environment,
    seed: int | None,
    recurrent_state: object,
    cost: Cost,
    **rest: Any,
) -> Run:
    """What the function makes decides: an ``InnerLearner``, or an SB3 model."""
    # Only SB3 takes its own vectors.
    if not isinstance(env, gymnasium.Env) or rest.get("n_envs") is not None:
        return sb3_run(factory, env, seed, recurrent_state=recurrent_state, cost=cost, **rest)
    if not is_nudged(env) or recurrent_state is not None or cost != "cost":
        env = nudged(env, recurrent_state, cost)
    seeding = sys.modules.get("stable_baselines3.common.utils")
    if seeding and seed is not None:
        seeding.set_random_seed(seed % 2**31)
    made = factory(env)
    if isinstance(made, InnerLearner):
        return phase_run(partial(_complete, made), env, seed, **rest)
    if seeding and made is not None:
        return sb3_run(None, env, seed, built=made, **rest)
    return sb3_run(factory, env, seed, **rest)  # If the function imported SB3, its network was not seeded.
