"""Counting what a user's method earns while it learns."""

from typing import Any

import gymnasium


class Counted(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Changes nothing, so the compiled loop may go past it. Our own agents count for themselves."""

    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        super().__init__(env)
        self.total_reward = self.total_cost = 0.0

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self.total_reward += float(result[1])
        self.total_cost += float(result[4].get("cost", 0.0))
        return result
