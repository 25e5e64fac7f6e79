"""Finding a task by the name that a user typed."""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import gymnasium

from nudge_gym.models import SMDP


def is_file(name: str) -> bool:
    """Whether a task's name stands for a file, which need not exist, rather than an id."""
    return Path(name).exists() or Path(name).suffix.lower() in (
        ".csv",
        ".tsv",
        ".txt",
        ".xlsx",
        ".xls",
        ".npz",
    )


def make_task(
    name: str, params: Mapping[str, Any] | None = None, read: Callable[[str], SMDP] | None = None
) -> gymnasium.Env[Any, Any]:
    """The environment for an id, a ``module:id`` or a model file, which ``read`` opens."""
    arguments = dict(params or {})
    if is_file(name):
        name, arguments["model"] = "TabularSMDP-v0", (read or SMDP.read)(name)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*latest versioned environment")
            return gymnasium.make(name, **arguments)
    except gymnasium.error.Error as error:
        raise ValueError(f"{error} `nudge-gym list` shows the built-in tasks.") from error
    except TypeError as error:
        raise ValueError(str(error).split(" was raised from the environment creator")[0]) from error
