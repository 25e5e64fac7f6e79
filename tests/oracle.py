"""Reference answers by dense algebra and a linear program. Shares no code with the solvers."""

import numpy as np
from scipy.optimize import linprog


def dense(model):
    """``P[s, a, s']`` of a model."""
    n, m = model.mask.shape
    P = np.zeros((n * m, n))
    np.add.at(P, (np.repeat(np.arange(n * m), np.diff(model.indptr)), model.next_state), model.probability)
    return P.reshape(n, m, n)


def optimal_gain(model, minimize=False):
    """The best gain from the best start: a linear program over how often each action is taken."""
    n = model.n_states
    states, actions = np.nonzero(model.mask)
    sign = -1.0 if minimize else 1.0
    balance = (np.eye(n)[states] - dense(model)[states, actions]).T
    reward, cost = model.reward[states, actions], model.cost[states, actions]
    # The simplex method picks the vertex; its value is then recomputed, free of HiGHS's tolerances. Taking
    # the ratio by Dinkelbach's steps keeps costs of very different sizes out of the constraints.
    constraints, totals = np.vstack([balance, np.ones(len(states))]), np.append(np.zeros(n), 1.0)
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    gain = None
    while True:
        objective = -sign * (reward - (gain or 0.0) * cost)
        result = linprog(objective, A_eq=constraints, b_eq=totals, method="highs-ds", options=options)
        if result.status != 0:
            result = linprog(objective, A_eq=constraints, b_eq=totals, method="highs-ipm")
        assert result.status == 0, result.message
        frequency = np.zeros(model.mask.shape)
        frequency[states, actions] = result.x
        policy = np.where(model.mask, frequency, -1).argmax(axis=1)
        found = policy_gains(model, policy)[frequency.sum(axis=1).argmax()]
        if gain is not None and sign * found <= sign * gain:
            return float(gain)
        gain = found


def stationary(P):
    """The stationary distribution of an irreducible chain (Grassmann, Taksar and Heyman, 1985)."""
    P = P.copy()
    for last in range(len(P) - 1, 0, -1):
        P[:last, last] /= P[last, :last].sum()
        P[:last, :last] += np.outer(P[:last, last], P[last, :last])
    weights = np.ones(len(P))
    for state in range(1, len(P)):
        weights[state] = weights[:state] @ P[:state, state]
    return weights / weights.sum()


def policy_gains(model, policy):
    """The gain of a policy from each starting state."""
    n = model.n_states
    chosen = (np.arange(n), np.asarray(policy))
    assert model.mask[chosen].all(), "the policy takes an unavailable action"
    P, reward, cost = dense(model)[chosen], model.reward[chosen], model.cost[chosen]
    reach = (P > 0) | np.eye(n, dtype=bool)
    for _ in range(n.bit_length()):
        reach = reach.astype(float) @ reach > 0
    recurrent = (reach <= reach.T).all(axis=1)
    gains = np.zeros(n)
    for first in np.unique(reach[recurrent].argmax(axis=1)):
        members = reach[first]
        weights = stationary(P[members][:, members])
        gains[members] = weights @ reward[members] / (weights @ cost[members])
    if np.ptp(gains[recurrent]) == 0:
        return np.full(n, gains[recurrent][0])
    return np.linalg.solve(np.eye(n) - P * ~recurrent[:, None], gains)


def policy_gain(model, policy, start=0):
    """The gain of a policy from one starting state."""
    return float(policy_gains(model, policy)[start])
