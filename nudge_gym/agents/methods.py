"""The rival methods: each is a way to move ρ, default settings, and a grid to tune on."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple


class Method(NamedTuple):
    source: str
    family: str
    """``model-free``, ``model-based`` (learns a model), ``replay``, or ``sweeps`` (reads the model)."""
    gain_rule: str
    defaults: Mapping[str, Any]
    grid: Sequence[Mapping[str, Any]] = ({},)


def _grid(*choices: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    return [{name: value for part in parts for name, value in part.items()} for parts in product(*choices)]


def _each(name: str, *values: Any) -> list[dict[str, Any]]:
    return [{name: value} for value in values]


_EPSILON = _each("epsilon", 0.02, 0.1, 0.4, 0.9)
_CONSTANT = _each("learning_rate", 0.002, 0.01, 0.05, 0.3)
_INDIVIDUAL = {"schedule": "individual", "learning_rate": 1.0, "decay": 1.0}
_DECAYS = _each("decay", 0.55, 0.7, 1.0)
_ANY_RATE = [*_CONSTANT, *_grid([_INDIVIDUAL], _each("decay", 0.55, 0.7))]
_GREEDY = _each("greedy_only", False, True)
_BETA = _each("gain_rate", 1e-5, 1e-4, 1e-3)
_ETA = _each("gain_rate", 0.002, 0.02, 0.2)
_DISCOUNT = _grid(_each("discount", 0.9, 0.99, 0.999), _each("discount_by_cost", False, True))
_DECAYING_BETA = {"gain_rate": 1.0, "gain_decay": 1.0}
_DCM = {"schedule": "dcm", "learning_rate": 1.0, "dcm_steps": 1e6}
_RATIO_OF_GREEDY = Method("", "model-free", "RATIO", {"greedy_only": True}, _grid(_CONSTANT, _EPSILON))
_SSP = Method("Bertsekas 1998", "sweeps", "", {"tolerance": 1e-9, "shrink": 0.95, "threshold": None})

METHODS: dict[str, Method] = {
    "r-learning": Method(
        "Schwartz 1993",
        "model-free",
        "CORRECTED",
        {"greedy_only": True, "gain_rate": 1e-3},
        _grid(_CONSTANT, _BETA, _EPSILON),
    ),
    "singh-3": Method(
        "Singh 1994", "model-free", "CORRECTED", {"gain_rate": 1e-3}, _grid(_CONSTANT, _BETA, _EPSILON)
    ),
    "singh-4": _RATIO_OF_GREEDY._replace(source="Singh 1994"),
    "smart": Method(
        "Das et al. 1999",
        "model-free",
        "RATIO",
        _DCM,
        _grid(_each("dcm_steps", 1e6, 1e8, 1e10), _each("learning_rate", 0.1, 1.0), _GREEDY, _EPSILON),
    ),
    "gosavi": Method(
        "Gosavi 2004",
        "model-free",
        "SMOOTHED_RATIO",
        {**_INDIVIDUAL, **_DECAYING_BETA},
        _grid(_DECAYS, _each("gain_decay", 0.6, 1.0), _GREEDY, _EPSILON),
    ),
    "gosavi-robbins-monro": Method(
        "Gosavi 2004",
        "model-free",
        "TERMWISE",
        {**_INDIVIDUAL, **_DECAYING_BETA},
        _grid(_DECAYS, _each("gain_decay", 0.85, 1.0), _GREEDY, _EPSILON),
    ),
    "aac": Method("Jalali and Ferguson 1989", "model-based", "RATIO", {}, _grid(_GREEDY, _EPSILON)),
    "h-learning": Method(
        "Tadepalli and Ok 1998",
        "model-based",
        "CORRECTED",
        {"greedy_only": True, **_DECAYING_BETA},
        _grid(_each("gain_decay", 0.7, 0.85, 1.0), _EPSILON),
    ),
    "maxq": _RATIO_OF_GREEDY._replace(
        source="Ghavamzadeh and Mahadevan 2001; its gain update, on a flat task"
    ),
    "har": Method(
        "Ghavamzadeh and Mahadevan 2007; its gain update, on a flat task",
        "model-free",
        "RATIO",
        {"greedy_only": True, **_INDIVIDUAL, "decay": 0.7},
        _grid(_DECAYS, _EPSILON),
    ),
    "sspq": Method(
        "Abounadi, Bertsekas and Borkar 2002",
        "model-free",
        "SHORTEST_PATH",
        {"schedule": "global", "learning_rate": 1.0, "decay": 0.51, **_DECAYING_BETA},
        _grid(_each("schedule", "global", "individual"), _each("gain_rate", 0.01, 0.1, 1.0), _EPSILON),
    ),
    "differential-q": Method(
        "Wan, Naik and Sutton 2021",
        "model-free",
        "DIFFERENTIAL",
        {"learning_rate": 0.02, "gain_rate": 0.05},
        _grid(_ANY_RATE, _ETA, _EPSILON),
    ),
    "differential-q-replay": Method(
        "Wan, Naik and Sutton 2021, with replay",
        "replay",
        "DIFFERENTIAL",
        {"learning_rate": 0.005, "gain_rate": 0.05, "replays": 8},
        _grid(_ANY_RATE[:2] + _ANY_RATE[-2:], _ETA[:2], _EPSILON[1:]),
    ),
    "rvi-q": Method(
        "Abounadi, Bertsekas and Borkar 2001", "model-free", "REFERENCE", {}, _grid(_ANY_RATE, _EPSILON)
    ),
    "discounted-q": Method(
        "Watkins 1989",
        "model-free",
        "FIXED",
        {"discount": 0.99, "learning_rate": 0.05, "greedy_only": True},
        _grid(_ANY_RATE[1:5], _DISCOUNT, _EPSILON[1:]),
    ),
    "centered-q": Method(
        "Naik, Wan, Tomar and Sutton 2024",
        "model-free",
        "CENTERING",
        {"discount": 0.99, "learning_rate": 0.02, "gain_rate": 0.02},
        _grid(_ANY_RATE[1::2], _each("discount", 0.9, 0.99, 0.999), _ETA[:2], _EPSILON[1:]),
    ),
    "ssp-jacobi": _SSP,
    "ssp-gauss-seidel": _SSP,
    "relative-value-iteration": Method("White 1963", "sweeps", "", {"tolerance": 1e-9}),
}
