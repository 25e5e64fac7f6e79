"""Reference answers by dense algebra and a linear program. Shares no code with the solvers."""

from decimal import Decimal, localcontext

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
    return (precise_gain if model.n_states <= 24 else highs_gain)(model, minimize)


def highs_gain(model, minimize=False):
    """The program by HiGHS, which misses the optimum where it hangs on frequencies under about 1e-10."""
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


def precise_gain(model, minimize=False):
    """The program by the textbook simplex method in 150 digits, for a few dozen states."""
    n, sign, tiny = model.n_states, -1 if minimize else 1, Decimal("1e-70")
    states, actions = np.nonzero(model.mask)
    exact, columns = np.vectorize(Decimal, [object]), np.arange(len(states))

    def pivot(row, column):
        table[row] /= table[row, column]
        others = [i for i in np.flatnonzero(table[:, column]) if i != row]
        used = np.flatnonzero(table[row])
        table[np.ix_(others, used)] -= np.outer(table[others, column], table[row, used])
        basis[row] = column

    with localcontext(prec=152):
        # Rows: the balance of each state, a total cost of 1, the objective. The last column but one is a
        # ruinous way to idle, which makes a first vertex; the last is the right-hand side.
        table, basis = np.full((n + 2, len(states) + 2), Decimal(0)), {}
        table[:n, :-2] = -exact(dense(model)[states, actions].T)
        table[states, columns] -= table[:n, :-2].sum(axis=0)
        table[n] = exact([*model.cost[states, actions], 1.0, 1.0])
        table[n + 1] = exact([*(-sign * model.reward[states, actions]), 1e20, 0.0])
        for row in range(n):
            if len(found := np.flatnonzero(abs(table[row]) > tiny)):
                pivot(row, found[0])
        pivot(n, len(states))
        rng = np.random.default_rng(0)  # ties are broken at random, so that it cannot cycle
        while table[-1, column := table[-1, :-1].argmin()] < -tiny:
            ratios = {i: table[i, -1] / table[i, column] for i in basis if table[i, column] > tiny}
            least = min(ratios.values())
            pivot(rng.choice([i for i, ratio in ratios.items() if ratio <= least + tiny]), column)
        return sign * float(table[-1, -1])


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
