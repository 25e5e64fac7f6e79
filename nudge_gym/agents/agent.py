"""The two agents, and what they share: ``learn``, ``predict``, ``gain``, ``policy`` and saving."""

import copy
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from nudge_gym._files import check_writable
from nudge_gym.agents import saving
from nudge_gym.agents.absent import NO_TASK, Absent, outline
from nudge_gym.agents.learner import InnerLearner
from nudge_gym.agents.learners.neural import SB3, saved_sb3_method
from nudge_gym.agents.learners.own import OWN, method_for
from nudge_gym.agents.limits.entry import limited_run
from nudge_gym.agents.method import Method, Phase, Result, Run, Settings
from nudge_gym.agents.registry import find_method, resolve
from nudge_gym.agents.saving import Snapshot
from nudge_gym.agents.task import Environment, Stated, as_env, negated
from nudge_gym.core.allowance import Allowance
from nudge_gym.core.arrays import Flags, Rows
from nudge_gym.core.checks import check_options, whole_number
from nudge_gym.core.codec import Codec
from nudge_gym.core.costs import Cost
from nudge_gym.core.estimate import GainEstimate, difference_of, with_interval
from nudge_gym.core.export import opened, write_policy
from nudge_gym.core.limits import Limit, limits_of
from nudge_gym.core.policy import Mixture, Policy, PolicyReader, Provenance, provenance_of
from nudge_gym.core.portable import Data
from nudge_gym.models.policies import Choices, predictions
from nudge_gym.models.process.statement import Process
from nudge_gym.models.sparse import SparseModel
from nudge_gym.sampling import as_source
from nudge_gym.sampling.backtest import RESAMPLED, Backtest, playback_of, unproved_limits
from nudge_gym.sampling.fallback import Fallback, usual_range
from nudge_gym.sampling.home import Home
from nudge_gym.sampling.layers import base_of
from nudge_gym.sampling.policies import minimizes
from nudge_gym.sampling.process import RunsCopies
from nudge_gym.search import GainSearch, Rule

CODE_OPTIONS = ("callback", "rule")
"""Options that a save leaves out. The rule is kept with the search."""


class Agent:
    """A method at work on one environment."""

    def __init__(
        self,
        env: "Environment | Process",
        method: Method,
        seed: int | None,
        recurrent_state: object,
        cost: Cost,
        options: Settings,
        minimize: bool = False,
    ) -> None:
        self.minimize = bool(minimize)
        self.env = env = as_env(env)
        self._home = Home(env, takes_states=isinstance(env, Stated))
        self._memory: object = None
        """That of calls of the agent itself."""
        self.seed = None if seed is None else whole_number(seed, "seed", 0)
        self.cost = cost
        self.interrupted = False
        """Whether Ctrl-C ended the last ``learn``."""
        self._method = method
        self._options = dict(options)
        self._task = {"recurrent_state": recurrent_state, "cost": cost}
        self._target = 0
        self.task_stamp: str | None = None
        """Identifies the task, for the command line, which refuses to go on with another."""
        self._fitted_rows = provenance_of(options.get("current")).fitted_rows
        self._fallback: Fallback | None = None
        self._judged: tuple[Result, Result] | None = None
        """On a history, the run's own latest result, and the same with the figures of the held-back rows."""
        assert method.make is not None
        make = (
            partial(limited_run, method) if options.get("at_least") or options.get("at_most") else method.make
        )
        self._run: Run = make(negated(env) if minimize else env, self.seed, **self._task, **options)

    @property
    def run(self) -> Run:
        """The method's run, for the rest of the package.

        :meta private:
        """
        return self._run

    @property
    def num_timesteps(self) -> int:
        """The steps taken so far."""
        return self._run.num_timesteps

    @property
    def gain(self) -> float:
        """The estimate of the best reward per unit cost."""
        return self._result.gain

    @property
    def interval(self) -> tuple[float, float]:
        """Where the best gain lies, with 95% confidence. An end that the samples cannot bound is infinite."""
        return self._result.interval

    @property
    def caveats(self) -> list[str]:
        """Why the data may not support the answer. Empty when nothing is known against it."""
        return list(self._result.caveats)

    @property
    def policy(self) -> Any:
        """An action for each state where the states can be listed, and otherwise a function of the observation."""
        return self._run.policy

    @property
    def action_values(self) -> np.ndarray | None:
        """For Q-learning and its kin, the table of each action's value in each state; otherwise None."""
        return self._run.action_values

    @property
    def unsure(self) -> np.ndarray | None:
        """For each state, whether another action may well be better. None unless the learner is the planner."""
        return self._run.unsure

    @property
    def history(self) -> list[Phase]:
        """One record per phase."""
        return list(self._result.history)

    @property
    def description(self) -> str:
        """What ran, in a sentence."""
        return f"The learner was {self._result.description}."

    @property
    def provenance(self) -> Provenance:
        """How its policy was made, for ``compare_policies``."""
        samples = self.num_timesteps
        how = f" The learner was {self._run.result().description}." if samples else ""
        return Provenance(
            f"An agent that learnt from {samples:,} samples.{how}", tuple(self.limits), self._fitted_rows
        )

    def predict(
        self,
        observation: object,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = False,
        action_masks: object = None,
    ) -> tuple[Any, Any]:
        """The action for an observation or a batch, and the memory to give back as ``state``, as in SB3.

        The memory is None unless the policy has one. Without ``action_masks``, a process's or a table's own available
        actions decide. A table draws at random only under limits.
        """
        if isinstance(self.env, Absent) and self.env.needs_masks and action_masks is None:
            raise ValueError(
                "Not every action is always available, and the agent has no task to ask. Give action_masks=."
            )
        own_masks = self._home.masks(observation) if action_masks is None else None
        masks = own_masks if action_masks is None else action_masks
        acting = self._run.acting
        if acting is None or not acting.has_memory:
            action = self._or_rule(observation, masks, self._run.predict(observation, deterministic, masks))
            return action if action_masks is not None else self._home.obeying(action, own_masks), None
        policy = acting.fresh()
        policy.memory = copy.copy(state)
        codec = self._home.codec

        def choose(rows: Rows, flags: Flags | None) -> Rows:
            starts = state is None if episode_start is None else episode_start
            policy.starts = np.full(len(rows), starts, bool)
            return codec.choose(policy, rows, flags)

        return self._or_rule(observation, masks, codec.predict(choose, observation, masks)), policy.memory

    def _or_rule(self, observation: object, masks: object, action: object) -> object:
        return action if self._fallback is None else self._fallback.action(observation, masks, action)

    def __call__(self, observed: object, *given: object, mask: object = None) -> Any:
        """Act as a rule does: on a process from a state to an action's label, and otherwise on an observation.

        A history's known columns follow the state, and then a mask may. If the policy has a memory, the agent keeps it
        from call to call.
        """
        if isinstance(self.env, Absent) and self.env.has_labels:
            self._require_task()
        observed, flags = self._home.arguments(observed, given)
        mask = flags if mask is None else mask
        observation = self._home.observation(observed)
        action, self._memory = self.predict(observation, self._memory, deterministic=True, action_masks=mask)
        return self._home.label(action)

    @property
    def has_memory(self) -> bool:
        """Whether its action may depend on earlier observations."""
        acting = self._run.acting
        return acting is not None and acting.has_memory

    def without_memory(self) -> Self:
        """The same agent for another copy of the task. Calls of it have a memory of their own, which starts blank."""
        twin = copy.copy(self)
        twin._memory = None
        return twin

    def _require_task(self) -> None:
        if isinstance(self.env, Absent):
            raise ValueError(NO_TASK)

    def _name_log(self, name: str | None) -> None:
        """The name stays on the model, so that a resumed run goes on in the same folder."""
        if name is not None:
            if self._run.model is None:
                raise ValueError(
                    "tb_log_name names the TensorBoard run of an SB3 model, and this learner has none."
                )
            vars(self._run.model)["tb_log_name"] = name

    def to_policy(self, reader: PolicyReader) -> Policy:
        self._require_task()
        mixture = self._run.mixture
        if mixture is not None and mixture.is_random and not mixture.has_memory:
            return reader.from_predictor(Drawing(mixture, reader.rng()), self.env)
        acting = self._run.acting
        is_whole = self._fallback is None and isinstance(acting, RunsCopies)
        if is_whole and acting is not None and (policy := reader.from_rows(acting, self.env)):
            return policy
        # A user's own method may expect one observation, and the mask as the task gives it.
        return reader.from_predictor(
            self, self.env, self._method.family != "own" or self._run.model is not None
        )

    def choices_on(self, model: SparseModel, task: object) -> Choices:
        self._require_task()
        mixture = self._run.mixture

        def chances(mixture: Mixture, observations: object, masks: object) -> Choices:
            rows = mixture.codec.observations.rows(observations)
            return mixture.chances(rows, mixture.codec.masks.read_any(masks, len(rows)))

        choose = partial(predictions, self) if mixture is None else partial(chances, mixture)
        return self._home.tabulate(choose, model, task)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that was learnt to one file, atomically. Only an SB3 model's part holds pickle."""
        self._require_task()
        run = self._run.snapshot()
        labels = self._home.labels
        needs_masks = labels is not None and labels.restricts_actions and self._run.model is None
        given = {**self._task, **self._options}
        code = [name for name, value in given.items() if callable(value) or name == "current"]
        functions = [name for name in code if name not in CODE_OPTIONS]
        left_out = (*functions, *CODE_OPTIONS)
        data = {
            "kind": self._method.name,
            "nudges": self._method.nudges,
            "seed": self.seed,
            "minimize": self.minimize,
            "task": self.task_stamp,
            "target": self._target,
            "fitted_rows": sorted(self._fitted_rows),
            "bounds": self._fallback and self._fallback.bounds.tolist(),
            "spaces": _describe_spaces(self.env),
            "outline": outline(
                self._home.codec, base_of(self.env), isinstance(self.env, Stated), needs_masks
            ),
            "home": self._home.record(),
            "settings": {name: value for name, value in self._task.items() if name not in left_out},
            "functions": functions,
            "options": {name: value for name, value in self._options.items() if name not in left_out},
            "run": run.data,
        }
        saving.write(path, Snapshot(data, run.arrays, run.files))

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write a Python file whose ``act(observed, mask=None)`` acts as a call of the agent, with NumPy alone."""
        self._require_task()
        own = {"minimize": self.minimize, "fitted_rows": sorted(self._fitted_rows)}
        bounds = {"bounds": self._fallback and self._fallback.bounds}
        policy = self._run.exported()
        own_scaling = {"scaling": None} if "scaling" in policy else {}
        write_policy(path, policy | self._home.exported() | own_scaling | own | bounds)

    @property
    def estimate(self) -> GainEstimate | None:
        """The policy's gain and measures: on fresh samples under limits, and on the held-back rows of a history."""
        return self._result.estimate

    @property
    def summary(self) -> str:
        """Its gain and its samples, in a few words."""
        if not self.num_timesteps:
            return "no samples yet"
        figure = f"{'expense' if self.minimize else 'gain'} {with_interval(self.gain, self.interval)}"
        return f"{figure} from {self.num_timesteps:,} samples"

    def __repr__(self) -> str:
        count = len(self.caveats) if self.num_timesteps else 0
        return f"{type(self).__name__}({self._method.name}: {self.summary}{f', {count} caveat(s)' * bool(count)})"

    @property
    def limits(self) -> Sequence[Limit]:
        """Those that it was given as ``at_least`` and ``at_most``."""
        return self._run.limits

    @classmethod
    def _load(cls, path: str | os.PathLike[str], env: "Environment | Process | None", given: Data) -> Self:
        snapshot = saving.read(path)
        data = snapshot.data
        try:
            if env is None:
                env = _stand_in(data)
                given = {"cost": "cost", "recurrent_state": None, **given}
            env = as_env(env)
            if missing := [name for name in data["functions"] if name not in given]:
                raise code_needed(missing[0])
            if data["spaces"] != _describe_spaces(env):
                raise ValueError(
                    f"The agent was saved for spaces of sizes {data['spaces']}, not {_describe_spaces(env)}."
                )
            if "current" in given and "current" not in data["functions"]:
                raise ValueError(
                    "This agent was not made with current=. Give it as the current rule of a new one."
                )
            method = cls._saved_method(snapshot, given)
            options = {**data["settings"], **data["options"], **given}
            task = options.pop("recurrent_state"), options.pop("cost")
            agent = cls.__new__(cls)
            Agent.__init__(agent, env, method, data["seed"], *task, options, data.get("minimize", False))
            agent._restore(snapshot)
        except (KeyError, IndexError) as error:
            raise saving.damaged(path, error) from error
        return agent

    def _restore(self, snapshot: Snapshot) -> None:
        data = snapshot.data
        self._home.restore(data.get("home", {}), is_sb3="algorithm" in data["run"])
        self._target = data["target"]
        self.task_stamp = data.get("task")
        self._fitted_rows |= frozenset(data.get("fitted_rows", ()))
        if data.get("bounds") and isinstance(self.env, Stated):
            self._fallback = Fallback(self.env.process, self._options["current"], np.array(data["bounds"]))
        self._run.restore(Snapshot(data["run"], snapshot.arrays, snapshot.files))

    @staticmethod
    def _saved_method(snapshot: Snapshot, given: Data) -> Method:
        raise NotImplementedError

    @property
    def _result(self) -> Result:
        """With the user's sign."""
        found = self._run.result()
        found = found.as_expense() if self.minimize else found
        if isinstance(self.env, Absent) and self._fitted_rows:
            return replace(found, interval=(-math.inf, math.inf), caveats=(*found.caveats, RESAMPLED))
        if not (playback_of(self.env) and self.num_timesteps):
            return found
        if self._judged is None or self._judged[0] != found:
            self._judged = found, self._on_held_back(found)
        return self._judged[1]

    def _on_held_back(self, found: Result) -> Result:
        """A learner's own figures are of resampled rows that it has fitted, so they are too good and too sure."""
        task = self.env.process if isinstance(self.env, Stated) else self.env
        backtest = Backtest.of(task, self.cost)
        if backtest is None:
            return replace(found, interval=(-math.inf, math.inf), caveats=(*found.caveats, RESAMPLED))
        estimate = backtest.held_back(self)
        limits = [limit.among(estimate.measures, "") for limit in self.limits]
        estimate.measures.update({limit.name: limit.level_in(estimate.sums) for limit in limits})
        improvement = found.improvement
        if limits and "current" in self._options:
            lead = difference_of(estimate, backtest.held_back(self._options["current"]))
            improvement = (lead.as_expense() if self.minimize else lead).interval
        low, high = estimate.interval
        return replace(
            found,
            gain=estimate.gain,
            interval=(-math.inf, high) if self.minimize else (low, math.inf),
            estimate=estimate,
            improvement=improvement,
            caveats=(*found.caveats, *unproved_limits(limits, estimate.sums)),
        )

    def _learn(
        self,
        steps: int,
        tolerance: float | None,
        progress_bar: bool,
        on_phase: Callable[[Phase], bool],
        deadline: float = math.inf,
    ) -> None:
        self._require_task()
        self.interrupted = False
        if playback := playback_of(self.env):
            playback.require_learnable()
            self._fitted_rows |= playback.history.marks
        spent = Allowance(lambda: self.num_timesteps, steps, deadline - time.monotonic())
        with _progress(progress_bar) as show:

            def report(phase: Phase | None) -> bool:
                show(spent.spent)
                goes_on = phase is None or on_phase(phase.as_expense() if self.minimize else phase)
                return goes_on and time.monotonic() < deadline

            try:
                self._run.learn(steps, tolerance, report)
                show(1.0)
            except KeyboardInterrupt:
                self.interrupted = True
        if (
            "current" in self._options
            and isinstance(self.env, Stated)
            and (backtest := Backtest.of(self.env.process))
        ):
            self._fallback = None
            self._fallback = Fallback(self.env.process, self._options["current"], usual_range(self, backtest))
        if self.interrupted:
            warnings.warn(
                f"Interrupted after {self.num_timesteps:,} steps; what was learnt is kept.", stacklevel=3
            )


class Drawing:
    """A policy that draws at random, with a generator of its own, so that measuring it repeats and disturbs nothing."""

    def __init__(self, mixture: Mixture, rng: np.random.Generator) -> None:
        self._mixture = mixture.fresh()
        self._mixture.rng = rng

    def predict(self, observation: object, action_masks: object = None) -> tuple[object, None]:
        return self._mixture.codec.predict(self._mixture, observation, action_masks), None


def _stand_in(data: Data) -> Absent:
    is_normalised = data.get("home", {}).get("statistics") and not data["run"].get("normalizer")
    if not data.get("outline") or is_normalised or "current" in data["functions"]:
        raise ValueError(
            "This save needs its task: load(path, env). It is from an earlier release, was made with current=, or "
            "relies on a wrapper that normalises the observations."
        )
    return Absent(data["outline"])


def code_needed(name: str) -> ValueError:
    return ValueError(f"A save holds no code. Give it again: load(path, env, {name}=...).")


@contextmanager
def _progress(visible: bool) -> Iterator[Callable[[float], None]]:
    if not visible:
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("Learning", total=1.0)
        yield lambda done: bar.update(task, completed=done)


def _describe_spaces(env: Environment) -> list[object]:
    """The sizes of the observation and action spaces, in a form that no release of Gymnasium will change."""
    codec = Codec.of(env) if hasattr(env, "action_space") else as_source(env).codec
    return [_sizes(codec.observations.space), _sizes(codec.actions.space)]


def _sizes(space: spaces.Space) -> object:
    match space:
        case spaces.Dict():
            return list(map(_sizes, space.values()))
        case spaces.Tuple() | spaces.OneOf():
            return list(map(_sizes, space.spaces))
        case spaces.MultiDiscrete():
            return space.nvec.tolist()
        case spaces.Discrete():
            return int(space.n)
    return list(space.shape or ())


class OptimalNudgingAgent(Agent):
    """Learns the best reward per unit cost: fix ρ, learn on r − ρk, move ρ by the value found, repeat.

    >>> import gymnasium as gym
    >>> agent = OptimalNudgingAgent(gym.make("AccessControl-v0"), seed=0).learn(1_000_000)
    >>> round(agent.gain, 1)
    3.3

    Args:
        env: A Gymnasium environment or a ``Process``. The default learner also takes a vector environment. It and
            SB3 learners also take a VecEnv.
        inner: A learner from ``nudge-gym list``, an ``InnerLearner``, or a function of the environment that makes
            an ``InnerLearner`` or an SB3 model.
        rule: ``"minmax"``, ``"alpha"``, ``"dinkelbach"``, a ``Rule``, or a ``GainSearch`` to copy. With
            ``"q-learning"`` or ``"sarsa"``, the first two names (or a search that uses them) also choose the
            settings of ``inner="published"``. A ``Rule`` object chooses the rule alone.
        recurrent_state: As for ``NudgedRewardWrapper``.
        cost: As for ``NudgedRewardWrapper``.
        phase_steps: The length of every phase. By default the learner chooses.
        seed: Seeds the learner and the environment.
        minimize: The reward is an expense. ``gain``, ``interval`` and ``history`` then give expenses too, while
            ``search`` holds their negatives. By default as ``current`` was made, if that knows.
        at_least: The lowest level allowed to some of ``info["measures"]``, per unit cost. The key ``"refused/arrived"``
            is one measure as a share of another.
        at_most: The highest. With either, ``predict`` may draw at random.
        current: Today's rule, in any form that ``evaluate_gain`` takes, or the path of a saved agent. The default
            learner and an SB3 model return it unless a paired trial shows their own policy to be better.
        period: The length of an environment's cycle, in units of cost. A process states its own.
        options: The inner learner's settings, such as ``n_jobs``, ``learning_rate`` or ``restart_every``.
    """

    def __init__(
        self,
        env: "Environment | Process",
        inner: str | InnerLearner | Callable[[Any], Any] = "auto",
        *,
        rule: str | Rule | GainSearch | None = None,
        recurrent_state: object = None,
        cost: Cost = "cost",
        phase_steps: int | None = None,
        seed: int | None = None,
        minimize: bool | None = None,
        at_least: Mapping[str, float] | None = None,
        at_most: Mapping[str, float] | None = None,
        current: object = None,
        period: float | None = None,
        **options: object,
    ) -> None:
        method = find_method(inner, "learner") if isinstance(inner, str) else method_for(inner)
        if not method.nudges:
            raise ValueError(f"{inner} is no inner learner. Use RivalAgent(env, {inner!r}).")
        if inner in ("q-learning", "sarsa") and _is_the_papers(rule):
            method = find_method("published")
            options = {"inner": inner, **options}
        if rule is not None:
            options["rule"] = rule
        if current is not None:
            options["current"] = _opened(current, env)
        if period is not None:
            options["period"] = period
        if phase_steps is not None:
            options["phase_steps"] = whole_number(phase_steps, "phase_steps", 1)
        method, options = resolve(method, options)
        limits = limits_of(at_least, at_most)
        for side, sign in ("at_least", -1), ("at_most", 1):
            if levels := {limit.name: limit.level for limit in limits if limit.sign == sign}:
                options[side] = levels
        minimize = minimizes([options.get("current")], minimize)
        super().__init__(env, method, seed, recurrent_state, cost, options, minimize)

    @property
    def description(self) -> str:
        """Which learner and rule ran, and what each contributes, in sentences."""
        return f"{super().description} The rule for ρ was {self.search.rule}."

    @property
    def search(self) -> GainSearch:
        """The search for ρ, with one answer for each phase."""
        search = self._run.search
        assert search is not None
        return search

    @property
    def recurrent_state(self) -> object:
        """The observation at which cycles are counted, if it was named or the learner chose it."""
        chosen = self._run.recurrent_state
        return self._task["recurrent_state"] if chosen is None else chosen

    @property
    def measures(self) -> dict[str, GainEstimate]:
        """Under limits, the level of each measure and each share that the policy gave on fresh samples."""
        return dict(self.estimate.measures) if self.estimate else {}

    @property
    def prices(self) -> dict[str, float]:
        """For each limit, how much better the gain gets per unit by which its level is eased."""
        return dict(self._result.prices)

    @property
    def improvement(self) -> tuple[float, float] | None:
        """With ``current``, a 95% interval for the learnt policy's lead over that rule, per unit cost.

        The learnt policy is returned only if all of it is above 0. It is infinite if the trial could not tell.
        """
        return self._result.improvement

    @property
    def model(self) -> Any:
        """The SB3 model, or None for any other learner."""
        return self._run.model

    def learn(
        self,
        total_timesteps: int | None = None,
        *,
        seconds: float | None = None,
        tolerance: float | None = None,
        callback: Callable[[Phase], bool | None] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress_bar: bool = False,
        tb_log_name: str | None = None,
    ) -> "OptimalNudgingAgent":
        """Take at most this many more steps. Ctrl-C stops early and keeps what was learnt.

        Args:
            total_timesteps: The budget. Leave it out to finish the budget of an interrupted or loaded run.
            seconds: A budget of time, in place of steps or beside them. The run then depends on the machine's speed.
            tolerance: Stop once ``interval`` is no wider. A learner that cannot bound the best gain stops once its
                own estimate is that precise, and steady.
            callback: Called with each finished phase. Returning False stops the run.
            checkpoint: A file to save to after every phase and at the end.
            progress_bar: Show one on standard error.
            tb_log_name: For an SB3 model, the name of its TensorBoard run.
        """
        self._name_log(tb_log_name)
        if total_timesteps is not None:
            self._target = self.num_timesteps + whole_number(total_timesteps, "total_timesteps", 0)
        elif not self._target and seconds is None:
            raise ValueError("Say how many steps to take: learn(total_timesteps), or learn(seconds=...).")
        if seconds is not None and not 0 < seconds < math.inf:
            raise ValueError(f"seconds must be a positive number, not {seconds!r}.")
        if tolerance is not None and not tolerance > 0:
            raise ValueError(f"tolerance must be positive, not {tolerance!r}.")
        if callback is not None and (not callable(callback) or hasattr(callback, "init_callback")):
            raise TypeError("callback must be a function of a phase. SB3's callbacks go to the constructor.")
        if checkpoint is not None:
            check_writable(checkpoint)

        def on_phase(phase: Phase) -> bool:
            if checkpoint is not None:
                self.save(checkpoint)
            return callback is None or callback(phase) is not False

        if seconds is None:
            self._learn(max(self._target - self.num_timesteps, 0), tolerance, progress_bar, on_phase)
        else:
            most = math.inf if total_timesteps is None else self._target
            self._learn_for(seconds, most, tolerance, progress_bar, on_phase)
        if checkpoint is not None:
            self.save(checkpoint)
        for caveat in self.caveats:
            warnings.warn(caveat, stacklevel=2)
        return self

    def _learn_for(
        self,
        seconds: float,
        most: float,
        tolerance: float | None,
        bar: bool,
        on_phase: Callable[[Phase], bool],
    ) -> None:
        deadline = time.monotonic() + seconds
        goes_on = True

        def asking(phase: Phase) -> bool:
            nonlocal goes_on
            return (goes_on := on_phase(phase))

        for steps in self._run.budgets(seconds, most):
            self._target = self.num_timesteps + steps
            self._learn(self._target - self.num_timesteps, tolerance, bar, asking, deadline)
            is_precise = tolerance is not None and self._run.precision <= tolerance
            if self.interrupted or not goes_on or self._target == most or is_precise:
                break

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], env: "Environment | Process | None" = None, **given: object
    ) -> "OptimalNudgingAgent":
        """Open a save, ready to predict or to go on learning. Without ``env`` it can only predict.

        Code is not saved, so give it again: a function as ``cost=`` or ``recurrent_state=``, your own learner as
        ``inner=``, your own rule as ``rule=``, today's rule as ``current=``, SB3 callbacks as ``callback=``.
        Loading an SB3 model runs pickle: trust the file.
        """
        check_options("load", given, ("cost", "recurrent_state", "inner", "rule", "callback", "current"))
        if "current" in given and env is not None:
            given["current"] = _opened(given["current"], env)
        return cls._load(path, env, given)

    @staticmethod
    def _saved_method(snapshot: Snapshot, given: Data) -> Method:
        kind = snapshot.data["kind"]
        inner = given.pop("inner", None)
        if not snapshot.data.get("nudges", True):
            raise ValueError(f"This is a save of the rival {kind}. Open it with RivalAgent.load.")
        if kind == SB3 or "algorithm" in snapshot.data["run"]:
            return saved_sb3_method()
        given.pop("callback", None)
        if kind == OWN and inner is None:
            raise code_needed("inner")
        if ":" in kind:
            raise KeyError(kind)
        if kind == "auto" and "planner" in snapshot.data["run"]["learner"]:
            kind = "planner"  # Version 2 also gave the table tasks whose actions have very many combinations.
        return method_for(inner) if kind == OWN else find_method(kind, "learner")


def _opened(policy: object, env: "Environment | Process") -> object:
    policy = opened(policy)
    return load_agent(policy, env) if isinstance(policy, str | os.PathLike) else policy


def _is_the_papers(rule: str | Rule | GainSearch | None) -> bool:
    return (rule.rule if isinstance(rule, GainSearch) else rule) in ("minmax", "alpha")


class RivalAgent(Agent):
    """An average-reward method that moves ρ at every step, a discounted one, or one that you registered.

    >>> import gymnasium as gym
    >>> rival = RivalAgent(gym.make("AccessControl-v0"), "differential-q", seed=0).learn(1_000_000)
    >>> round(rival.gain)
    3

    Args:
        env: A Gymnasium environment. The tabular rivals need discrete spaces, and also take a vector environment.
        method: A name from ``nudge-gym list``, one given to ``register_method``, or ``"module:make"``.
        recurrent_state: As for ``NudgedRewardWrapper``. SSPQ, RVI Q-learning and the SSP iteration use it.
        cost: As for ``NudgedRewardWrapper``.
        seed: Seeds the learner and the environment.
        minimize: The reward is an expense, and so is ``gain``.
        settings: Step sizes and the like, in place of the method's defaults. One that it ignores is refused.
    """

    def __init__(
        self,
        env: "Environment | Process",
        method: str | Method,
        *,
        recurrent_state: object = None,
        cost: Cost = "cost",
        seed: int | None = None,
        minimize: bool = False,
        **settings: object,
    ) -> None:
        chosen, settings = resolve(method if isinstance(method, Method) else find_method(method), settings)
        super().__init__(env, chosen, seed, recurrent_state, cost, settings, minimize)

    @property
    def method(self) -> str:
        """The method's name."""
        return self._method.name

    @property
    def settings(self) -> Data:
        """The settings in use, defaults included."""
        return self._options

    @property
    def sweeps(self) -> int:
        """The passes over the model, for the methods that read it."""
        return self._run.sweeps

    def learn(
        self, total_timesteps: int, *, progress_bar: bool = False, tb_log_name: str | None = None
    ) -> "RivalAgent":
        """Take this many more steps. For a method that reads the model, a step is the backup of one state."""
        self._name_log(tb_log_name)
        self._learn(
            whole_number(total_timesteps, "total_timesteps", 0), None, progress_bar, lambda phase: True
        )
        return self

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], env: "Environment | Process | None" = None, **given: object
    ) -> "RivalAgent":
        """Open a save, ready to predict or to go on learning. Without ``env`` it can only predict.

        Code is not saved. Register a method of your own first, or give it as ``method="module:make"``, and give
        again any setting that was a function.
        """
        return cls._load(path, env, given)

    @staticmethod
    def _saved_method(snapshot: Snapshot, given: Data) -> Method:
        name = given.pop("method", None)
        if name is None and ":" in snapshot.data["kind"]:  # A file must not choose a module to import.
            raise code_needed("method")
        return find_method(name or snapshot.data["kind"])


def make_agent(
    method: Method, env: "Environment | Process", settings: Settings
) -> "OptimalNudgingAgent | RivalAgent":
    """``settings`` may also hold what every agent takes: ``seed``, ``cost`` and ``recurrent_state``."""
    if method.nudges:
        return OptimalNudgingAgent(env, **{"inner": method.name, **settings})
    return RivalAgent(env, method, **settings)


def load_agent(
    path: str | os.PathLike[str], env: "Environment | Process", own_method: str | None = None, **given: object
) -> "OptimalNudgingAgent | RivalAgent":
    if saving.read(path).data.get("nudges", True):
        return OptimalNudgingAgent.load(path, env, **given)
    return RivalAgent.load(path, env, method=own_method, **given)
