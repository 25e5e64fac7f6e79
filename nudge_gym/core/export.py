"""Writes a policy as a Python file that needs NumPy alone."""

import inspect
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from nudge_gym._files import atomic_path, check_writable
from nudge_gym.core import portable

VERSION = 1
"""That of the data in the file. The file carries the code that reads it, so no release has to."""
HEADER = '"""A policy from nudge-gym, which needs NumPy alone. Call ``act(observation, mask=None)``."""\n\nimport json'
FOOTER = '''

POLICY = json.loads({data})


def act(observation: Any, mask: Any = None) -> Any:
    """The action for one observation. A mask has a true flag for each action that is available."""
    return ACTS[POLICY["kind"]](POLICY, observation, mask)
'''


def check_export_path(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix != ".py":
        raise ValueError(f"A policy is exported as a Python file, so its name must end in .py: {path}")
    check_writable(path)


def write_policy(path: str | os.PathLike[str], policy: portable.Data) -> None:
    """``policy["kind"]`` names one of ``portable.ACTS``. All of it is written as one string, so no label is code."""
    check_export_path(path)
    data = ascii(json.dumps({"version": VERSION, **policy}, default=_plain, separators=(",", ":")))
    code = inspect.getsource(portable).split('"""', 2)[2].removeprefix("\n")
    with atomic_path(path) as scratch:
        scratch.write_text(HEADER + code + FOOTER.format(data=data), encoding="utf-8")


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
