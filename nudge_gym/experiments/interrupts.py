"""Passing Ctrl-C on from an agent to the experiment that runs it."""

from typing import Any


def finished(agent: Any) -> Any:
    """An agent swallows Ctrl-C to keep what it learnt; an experiment must stop."""
    if agent.interrupted:
        raise KeyboardInterrupt
    return agent
