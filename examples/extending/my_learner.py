"""A learner of one's own: plain Q-learning. Try: nudge-gym train Maintenance-v0 --method my_learner:make"""

import numpy as np

from nudge_gym import OptimalNudgingAgent, register_method


class PlainQLearning:
    def __init__(self, env, learning_rate=0.004, seed=0):
        self.q = np.zeros((env.observation_space.n, env.action_space.n))
        self.learning_rate, self.rng = learning_rate, np.random.default_rng(seed)
        self.home = None

    def train(self, env, steps):
        state, _ = env.reset()
        for _ in range(steps):
            action = self.rng.integers(self.q.shape[1]) if self.rng.random() < 0.2 else self.act(state)
            arrival, reward, terminated, _, _ = env.step(action)
            target = reward + (0 if terminated else self.q[arrival].max())
            self.q[state, action] += self.learning_rate * (target - self.q[state, action])
            state = arrival
            if terminated:  # The next episode starts at the recurrent state.
                state = self.home = env.reset()[0]

    def value(self):
        return None if self.home is None else self.q[self.home].max()

    def act(self, observation):
        return int(self.q[observation].argmax())

    def get_state(self):
        return {"q": self.q}

    def set_state(self, state):
        self.q = state["q"]


def make(env, seed, learning_rate=0.004):
    return OptimalNudgingAgent(env, PlainQLearning(env, learning_rate, seed), seed=seed)


register_method("my-learner", make, grid={"learning_rate": [0.02]})
