"""The rival ways to make an SB3 algorithm seek reward per cost, each as a callback.

Centering and APO were published for steps of equal cost. Here each subtracts ρ times the step's cost, which is
the same thing on such steps and gives them the right aim on others. They also get nudging's unit of pay.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from nudge_gym.agents.sb3.discount import set_gamma, values_of
from nudge_gym.agents.sb3.payment import Price, pay_when_sampled
from nudge_gym.core.arrays import Floats
from nudge_gym.core.portable import Data

FIT_STEPS = 2048
"""The unit of pay is fitted afresh over this many first steps, and may grow after each such stretch."""
CENTERING_EVERY = 256
"""Steps between two updates of an off-policy learner's ρ, and the size of the batch for each."""


class Plain(BaseCallback):
    """Changes nothing. Rewards are scaled by ``VecNormalize``, as is usual."""

    model: Any
    normalizes_rewards = True

    def __init__(self) -> None:
        super().__init__()
        self.price = Price(0.0)
        self.figures: dict[str, float] = {}
        """Running estimates, which a save keeps."""

    def state(self) -> Data:
        return {"price": asdict(self.price), "figures": self.figures}

    def restore(self, state: Data) -> None:
        self.price = Price(**state["price"])
        self.figures = dict(state["figures"])

    @property
    def _is_off_policy(self) -> bool:
        return isinstance(self.model, OffPolicyAlgorithm)

    def _on_step(self) -> bool:
        return True

    def _step(self) -> tuple[Floats, Floats]:
        """Each worker's latest reward and cost."""
        pairs = np.array([(info["original_reward"], info["cost"]) for info in self.locals["infos"]])
        return pairs[:, 0], pairs[:, 1]

    def _average(self, name: str, value: float, rate: float) -> float:
        """An exponential average that starts at its first value."""
        old = self.figures.get(name, value)
        self.figures[name] = float(old + rate * (value - old))
        return self.figures[name]

    def _mean(self, name: str, value: float, least_rate: float = 0.0) -> float:
        """A plain mean, until the newest value's weight would fall below ``least_rate``."""
        count = self.figures[f"{name} count"] = self.figures.get(f"{name} count", 0) + 1
        return self._average(name, value, max(1 / count, least_rate))

    def _compute_returns(self, dones: Any) -> None:
        last_values = values_of(self.model, self.locals["new_obs"])
        self.model.rollout_buffer.compute_returns_and_advantage(last_values=last_values, dones=dones)


class ByDuration(Plain):
    """Discounts a step by γ to the power of its cost, counted in mean costs so that γ needs no unit.

    SB3 multiplies the next value by γ(1 − done), so a fractional ``done`` gives any discount.
    """

    def _init_callback(self) -> None:
        if self._is_off_policy and self.model.n_steps > 1:
            raise ValueError("deep-duration discounts single steps; leave n_steps at 1.")

    def _on_rollout_start(self) -> None:
        self._factors: list[Floats] = []
        self._first = self.model.replay_buffer.pos if self._is_off_policy else 0

    def _on_step(self) -> bool:
        costs = self._step()[1]
        mean = self._mean("cost", costs.mean())
        self._factors.append(self.model.gamma ** (costs / (mean or 1.0) - 1))
        return True

    def _on_rollout_end(self) -> None:
        factors = np.array(self._factors)
        if self._is_off_policy:
            buffer = self.model.replay_buffer
            rows = (self._first + np.arange(len(factors))) % buffer.buffer_size
            goes_on = 1 - buffer.dones[rows] * (1 - buffer.timeouts[rows])
            buffer.dones[rows] = 1 - goes_on * factors
            buffer.timeouts[rows] = 0
        else:
            starts = self.model.rollout_buffer.episode_starts
            starts[1:] = 1 - (1 - starts[1:]) * factors[:-1]
            self._compute_returns(1 - (1 - self.locals["dones"]) * factors[-1])


class Priced(Plain):
    """Pays (r − ρk) / unit."""

    normalizes_rewards = False

    def _on_training_start(self) -> None:
        self._stretch: list[tuple[Floats, Floats]] = []

    def _fitted_step(self) -> tuple[Floats, Floats]:
        step = self._step()
        self._stretch.append(step)
        is_first = "fitted" not in self.figures
        is_full = len(self._stretch) * len(step[0]) >= FIT_STEPS
        if is_full or (is_first and len(self._stretch).bit_count() == 1):
            self.price.fit(*np.concatenate(self._stretch, axis=1), afresh=is_first)
        if is_full:
            self._stretch = []
            self.figures["fitted"] = 1
        self.price.make_room(step[0].tolist(), step[1].tolist())
        return step


class RunningRatio(Priced):
    """What a short wrapper does: ρ is the ratio of two exponential averages, and a step is paid once, when taken."""

    def __init__(self, *, gain_rate: float = 0.001) -> None:
        super().__init__()
        self._rate = _checked_rate(gain_rate)

    def _on_step(self) -> bool:
        rewards, costs = self._fitted_step()
        rate = 1 - (1 - self._rate) ** len(costs)
        reward, cost = self._mean("reward", rewards.mean(), rate), self._mean("cost", costs.mean(), rate)
        self.price.rho = reward / cost if cost else 0.0
        paid = self.price.pay(rewards, costs)
        self.locals["rewards"][:] = paid
        if self._is_off_policy and (normalizer := self.model.get_vec_normalize_env()):
            normalizer.old_reward = paid  # The replay buffer takes its rewards from there.
        return True


class RolloutPriced(Priced):
    """For an on-policy learner whose ρ moves between collecting a rollout and learning from it."""

    def _on_rollout_start(self) -> None:
        self._rollout: list[tuple[Floats, Floats]] = []

    def _on_step(self) -> bool:
        self._rollout.append(self._fitted_step())
        self.locals["rewards"][:] = (
            0  # SB3 adds the value after a time limit; the pay comes at the rollout's end.
        )
        return True

    def _rewards_and_costs(self) -> tuple[Floats, Floats]:
        steps = np.array(self._rollout)
        return steps[:, 0], steps[:, 1]

    def _pay_rollout(self) -> None:
        self.model.rollout_buffer.rewards += self.price.pay(*self._rewards_and_costs())
        self._compute_returns(self.locals["dones"])


class TDCentering(RolloutPriced):
    """ρ starts at the mean reward, and moves by the mean TD error, as in facebookresearch/DeepRL-continuing-tasks."""

    def __init__(self, *, gain_rate: float = 0.1) -> None:
        super().__init__()
        self._rate = _checked_rate(gain_rate)

    def _init_callback(self) -> None:
        self._stored = pay_when_sampled(self.model.replay_buffer, self.price) if self._is_off_policy else None
        self._due = 0

    def _on_step(self) -> bool:
        if self._stored is None:
            return super()._on_step()
        rewards, costs = self._fitted_step()
        self._stored.arriving = rewards.tolist(), costs.tolist()
        self._mean("cost", costs.mean())
        return True

    def _on_rollout_end(self) -> None:
        if self._stored is None:
            self._centre_rollout()
        elif self.num_timesteps <= self.model.learning_starts or "started" not in self.figures:
            self.price.rho = self.price.centre
            self.figures["started"] = 1
        elif self.num_timesteps >= self._due:
            self._due = self.num_timesteps + CENTERING_EVERY
            self._move(self._replay_error(), self.figures["cost"])

    def _centre_rollout(self) -> None:
        rewards, costs = self._rewards_and_costs()
        if "started" not in self.figures and costs.any():
            self.price.rho = float(rewards.sum() / costs.sum())
            self.figures["started"] = 1
        buffer = self.model.rollout_buffer
        last = values_of(self.model, self.locals["new_obs"]).cpu().numpy().ravel()
        goes_on = 1 - np.vstack([buffer.episode_starts[1:], self.locals["dones"]])
        future = buffer.rewards + buffer.gamma * goes_on * np.vstack([buffer.values[1:], last])
        self._move(np.mean(self.price.pay(rewards, costs) + future - buffer.values), costs.mean())
        self._pay_rollout()

    def _move(self, error: float, mean_cost: float) -> None:
        if mean_cost:
            self.price.rho += float(self._rate * error * self.price.unit / mean_cost)

    @torch.no_grad()
    def _replay_error(self) -> float:
        model = self.model
        batch = model.replay_buffer.sample(CENTERING_EVERY, env=model.get_vec_normalize_env())
        if isinstance(model, DQN):
            value = model.q_net(batch.observations).gather(1, batch.actions.long())
            future = model.q_net_target(batch.next_observations).max(1, keepdim=True).values
        else:
            value = torch.cat(model.critic(batch.observations, batch.actions), 1).mean(1, keepdim=True)
            if hasattr(model, "log_ent_coef"):
                actions, log_chance = model.actor.action_log_prob(batch.next_observations)
                weight = model.ent_coef_tensor if model.log_ent_coef is None else model.log_ent_coef.exp()
                entropy = -weight * log_chance.reshape(-1, 1)
            else:
                actions = model.actor_target(batch.next_observations)
                entropy = 0
            critics = torch.cat(model.critic_target(batch.next_observations, actions), 1)
            future = critics.min(1, keepdim=True).values + entropy
        discounts = model.gamma if batch.discounts is None else batch.discounts
        return float((batch.rewards + (1 - batch.dones) * discounts * future - value).mean())


class APO(RolloutPriced):
    """PPO with no discount, after xtma/apo. ρ follows the rollouts' mean reward, and the targets of the value
    network are lowered by a share of its own running mean, which keeps that near 0."""

    def __init__(self, *, gain_rate: float = 0.1, value_constraint: float = 0.3) -> None:
        super().__init__()
        if not 0 <= value_constraint <= 1:
            raise ValueError(f"value_constraint must be from 0 to 1, not {value_constraint!r}.")
        self._rate = _checked_rate(gain_rate)
        self._constraint = value_constraint

    def _init_callback(self) -> None:
        if self._is_off_policy:
            raise ValueError("apo is an on-policy method. Use algorithm='ppo' or 'maskable-ppo'.")
        set_gamma(self.model, 1.0)

    def _on_rollout_end(self) -> None:
        rewards, costs = self._rewards_and_costs()
        buffer = self.model.rollout_buffer
        reward = self._average("reward", rewards.mean(), self._rate)
        cost = self._average("cost", costs.mean(), self._rate)
        self.price.rho = reward / cost if cost else 0.0
        self._pay_rollout()
        buffer.returns -= self._constraint * self._average("value", buffer.values.mean(), self._rate)


def _checked_rate(rate: float) -> float:
    if not 0 < rate <= 1:
        raise ValueError(f"gain_rate must be above 0 and at most 1, not {rate!r}.")
    return rate
