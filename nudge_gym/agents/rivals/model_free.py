"""The model-free rivals: each is a way to move ρ, default settings, and a grid to tune on."""

from nudge_gym.agents.learners.tabular.generic import GainRule
from nudge_gym.agents.method import each, grid
from nudge_gym.agents.rivals.generic import (
    ANY_RATE,
    CONSTANT,
    DECAYING_BETA,
    EPSILON,
    ETA,
    GREEDY,
    INDIVIDUAL,
    generic_method,
)

DECAYS = each("decay", 0.55, 0.7, 1.0)
BETA = each("gain_rate", 1e-5, 1e-4, 1e-3)
DISCOUNTS = each("discount", 0.9, 0.99, 0.999)

METHODS = [
    generic_method(
        "r-learning",
        "Schwartz 1993",
        GainRule.CORRECTED,
        {"greedy_only": True, "gain_rate": 1e-3},
        grid(CONSTANT, BETA, EPSILON),
    ),
    generic_method(
        "singh-3", "Singh 1994", GainRule.CORRECTED, {"gain_rate": 1e-3}, grid(CONSTANT, BETA, EPSILON)
    ),
    generic_method("singh-4", "Singh 1994", GainRule.RATIO, {"greedy_only": True}, grid(CONSTANT, EPSILON)),
    generic_method(
        "smart",
        "SMART",
        GainRule.RATIO,
        {"schedule": "dcm", "learning_rate": 1.0, "dcm_steps": 1e6},
        grid(each("dcm_steps", 1e6, 1e8, 1e10), each("learning_rate", 0.1, 1.0), GREEDY, EPSILON),
    ),
    generic_method(
        "gosavi",
        "Gosavi 2004",
        GainRule.SMOOTHED_RATIO,
        {**INDIVIDUAL, **DECAYING_BETA},
        grid(DECAYS, each("gain_decay", 0.6, 1.0), GREEDY, EPSILON),
    ),
    generic_method(
        "gosavi-robbins-monro",
        "Gosavi 2004",
        GainRule.TERMWISE,
        {**INDIVIDUAL, **DECAYING_BETA},
        grid(DECAYS, each("gain_decay", 0.85, 1.0), GREEDY, EPSILON),
    ),
    generic_method(
        "maxq",
        "Ghavamzadeh and Mahadevan 2001; its gain update, on a flat task",
        GainRule.RATIO,
        {"greedy_only": True},
        grid(CONSTANT, EPSILON),
    ),
    generic_method(
        "har",
        "Ghavamzadeh and Mahadevan 2007; its gain update, on a flat task",
        GainRule.RATIO,
        {"greedy_only": True, **INDIVIDUAL, "decay": 0.7},
        grid(DECAYS, EPSILON),
    ),
    generic_method(
        "sspq",
        "Stochastic shortest path Q-learning",
        GainRule.SHORTEST_PATH,
        {"schedule": "global", "learning_rate": 1.0, "decay": 0.51, **DECAYING_BETA},
        grid(each("schedule", "global", "individual"), each("gain_rate", 0.01, 0.1, 1.0), EPSILON),
    ),
    generic_method(
        "differential-q",
        "Differential Q-learning",
        GainRule.DIFFERENTIAL,
        {"learning_rate": 0.02, "gain_rate": 0.05},
        grid(ANY_RATE, ETA, EPSILON),
    ),
    generic_method(
        "rvi-q", "Relative value iteration Q-learning", GainRule.REFERENCE, {}, grid(ANY_RATE, EPSILON)
    ),
    generic_method(
        "discounted-q",
        "Watkins 1989",
        GainRule.FIXED,
        {"discount": 0.99, "learning_rate": 0.05, "greedy_only": True},
        grid(ANY_RATE[1:5], DISCOUNTS, each("discount_by_cost", False, True), EPSILON[1:]),
    ),
    generic_method(
        "centered-q",
        "Reward centering, after abhisheknaik96/continuing-rl-exps",
        GainRule.CENTERING,
        {"discount": 0.99, "learning_rate": 0.02, "gain_rate": 0.02},
        grid(ANY_RATE[1::2], DISCOUNTS, ETA[:2], EPSILON[1:]),
    ),
]
