"""A user's method as an entry of the registry."""

import inspect
from collections.abc import Callable, Mapping, Sequence, Sized
from functools import partial
from typing import Any

import gymnasium
from gymnasium import spaces

from nudge_gym._sources import source_stamp
from nudge_gym.agents.method import Method, Report, Result, Run, any_spaces, each
from nudge_gym.agents.method import grid as combinations
from nudge_gym.agents.saving import Snapshot, state_of
from nudge_gym.agents.task import Environment, nudged
from nudge_gym.core.checks import check_options
from nudge_gym.core.costs import Cost
from nudge_gym.sampling import as_source
from nudge_gym.sampling.calling import Predictor
from nudge_gym.sampling.policies import is_sb3
from nudge_gym.wrappers.counted import Counted
from nudge_gym.wrappers.nudged import is_nudged

Grid = Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]]


class OwnRun(Run):
    """Anything with ``learn(n)``, ``predict(observation)`` and ``gain``."""

    def __init__(
        self,
        make: Callable[..., Any],
        env: Environment,
        seed: int | None,
        /,
        recurrent_state: object = None,
        cost: Cost = "cost",
        **settings: Any,
    ) -> None:
        if cost != "cost" or recurrent_state is not None:  # The wrapper puts each step's cost in its info.
            env = nudged(env, "none" if recurrent_state is None else recurrent_state, cost)
        self._counted = None
        if isinstance(env, gymnasium.Env) and not is_nudged(env):
            env = self._counted = Counted(env)
        self._env = env
        self.own = own = make(env, seed, **settings)
        missing = [name for name in ("learn", "predict") if not hasattr(own, name)]
        if missing:
            raise TypeError(
                f"make must return something with learn, predict and gain; {own!r} has no {missing[0]}."
            )
        self._steps, self._codec = 0, as_source(env).codec
        self._inner: Run | None = own.run if isinstance(getattr(own, "run", None), Run) else None
        """The run of one of our own agents, if that is what the user made."""

    @property
    def num_timesteps(self) -> int:
        return self._inner.num_timesteps if self._inner else self._steps

    def result(self) -> Result:
        own = self.own
        if not hasattr(own, "gain"):
            raise ValueError(f"{own!r} has no gain. Give it one, which may be NaN.")
        return Result(
            "a method of your own",
            float(own.gain),
            getattr(own, "interval", Result.interval),
            tuple(getattr(own, "caveats", ())),
            tuple(own.history) if self._inner else (),
        )

    @property
    def earned(self) -> tuple[float, float]:
        if self._inner:
            return self._inner.earned
        counter = self._counted or getattr(self._env, "statistics", None)
        return (
            (counter.total_reward, counter.total_cost) if counter and counter.total_cost else super().earned
        )

    @property
    def policy(self) -> object:
        return (
            self.own.policy if self._inner else partial(self.predict, deterministic=True, action_masks=None)
        )

    def predict(self, observation: object, deterministic: bool, action_masks: object) -> object:
        codec, policy = self._codec, Predictor(self._codec, self.own, deterministic, is_sb3(self.own))
        if self._inner or not codec.observations.is_batch(observation):
            return policy.one(observation, action_masks)
        return codec.predict(partial(codec.choose, policy), observation, action_masks)

    def learn(self, steps: int, tolerance: float | None, report: Report) -> None:
        self.own.learn(steps)
        if getattr(self.own, "interrupted", False):
            raise KeyboardInterrupt
        self._steps += steps

    def snapshot(self) -> Snapshot:
        if self._inner:
            return self._inner.snapshot()
        return Snapshot({"steps": self._steps}, state_of(self.own))

    def restore(self, snapshot: Snapshot) -> None:
        if self._inner:
            self._inner.restore(snapshot)
        else:
            self._steps = snapshot.data["steps"]
            self.own.set_state(snapshot.arrays)


def own_method(
    name: str,
    make: Callable[..., Any],
    grid: Grid | None,
    supports: Callable[[spaces.Space, spaces.Space], bool] | None,
) -> Method:
    if not callable(make):
        raise TypeError(f"The method {name!r} must be a function make(env, seed, **settings), not {make!r}.")
    signature = inspect.signature(make)
    try:
        signature.bind_partial("env", "seed")
    except TypeError:
        raise TypeError(f"The method {name!r} must take (env, seed, **settings), not {signature}.") from None
    parameters = list(signature.parameters.values())
    open_ended = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    settings = None if open_ended else [parameter.name for parameter in parameters[2:]]
    if isinstance(grid, Mapping):
        for setting, values in grid.items():
            if isinstance(values, str) or not isinstance(values, Sized) or not len(values):
                raise ValueError(f"The grid needs a list of values for {setting!r}, not {values!r}.")
        grid = combinations(*(each(setting, *values) for setting, values in grid.items()))
    for point in grid or ():
        check_options(name, point, point if settings is None else settings)
    return Method(
        name,
        partial(OwnRun, make),
        (inspect.getdoc(make) or "Your own").partition("\n")[0],
        "own",
        grid=list(grid or ()),
        settings=settings,
        supports=any_spaces if supports is None else partial(_require, name, supports),
        stamp=source_stamp(make),
    )


def _require(
    name: str,
    supports: Callable[[spaces.Space, spaces.Space], bool],
    observations: spaces.Space,
    actions: spaces.Space,
) -> None:
    if not supports(observations, actions):
        raise ValueError(f"{name} does not support observations of {observations} with actions of {actions}.")
