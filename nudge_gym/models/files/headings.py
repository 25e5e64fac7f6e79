"""Which column is which."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from nudge_gym.models.errors import ModelError

LABELS = ("state", "action", "next_state")
NAMES = {
    "state": ("state", "fromstate", "currentstate", "statefrom", "from", "s"),
    "action": ("action", "decision", "a"),
    "next_state": ("nextstate", "tostate", "newstate", "statenext", "stateto", "next", "to", "s'", "s2"),
    "probability": ("probability", "transitionprobability", "probabilities", "prob", "chance", "p"),
    "reward": ("reward", "rewards", "expectedreward", "profit", "payoff", "r"),
    "cost": ("cost", "costs", "duration", "durations", "time", "sojourntime", "holdingtime"),
    "count": ("count",),
}
MONEY = ("cost", "costs")
MONEY_HINT = (
    "`cost` is what the reward is divided by, usually a duration. If yours is money to minimise, pass "
    "`--reward cost --minimize` (in Python, columns={'reward': 'cost'} and solve(..., minimize=True))."
)


def key(heading: object) -> str:
    """A heading without case, spacing, punctuation or a unit in brackets."""
    text = re.sub(r"\(.*?\)|\[.*?\]", "", str(heading).casefold()).replace("\u2019", "'")
    return re.sub(r"[^\w']|_", "", text).lstrip("'")


def flag(role: str) -> str:
    return f"`--{role.replace('_', '-')} COLUMN`"


@dataclass(frozen=True)
class Wanted:
    """The columns to look for: the ``required`` ones mark the header row, and ``chosen`` are the user's."""

    required: Sequence[str]
    optional: Sequence[str] = ()
    chosen: Mapping[str, str | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for role, heading in self.chosen.items():
            if role not in (*self.required, *self.optional):
                roles = ", ".join((*self.required, *self.optional))
                raise ValueError(f"columns maps one of {roles} to a heading in the file, not {role!r}.")
            if heading is None and role in (*self.required, "reward"):
                raise ValueError(f"A table cannot do without its {role} column.")

    def matches(self, role: str, header: Sequence[str]) -> list[int]:
        """The columns that could play a role."""
        keys = [key(cell) for cell in header]
        if role in self.chosen:
            heading = self.chosen[role]
            if heading is None:
                return []
            exact = [i for i, cell in enumerate(header) if cell.strip() == heading.strip()]
            return exact or [i for i, name in enumerate(keys) if name and name == key(heading)]
        taken = {i for other in self.chosen for i in self.matches(other, header)}
        free = [(i, name) for i, name in enumerate(keys) if i not in taken]
        if role == "cost":
            return [i for i, name in free if name in NAMES[role]]
        return next(filter(None, ([i for i, name in free if name == alias] for alias in NAMES[role])), [])

    def score(self, row: Sequence[str]) -> int:
        """How many of the required columns a row would supply, were it the header."""
        return len({tuple(found) for role in self.required if (found := self.matches(role, row))})

    def positions(self, header: Sequence[str]) -> dict[str, int]:
        """The column of each role that the header supplies."""
        present = ", ".join(cell.strip() for cell in header[:30] if cell.strip())
        found = {role: self.matches(role, header) for role in (*self.required, *self.optional)}
        for role, columns in found.items():
            if not columns and self.chosen.get(role) is not None:
                raise ModelError(f"There is no column {self.chosen[role]!r}. The columns are: {present}.")
        money = [i for i in found.get("cost", ()) if key(header[i]) in MONEY]
        if missing := [role for role in (*self.required, "reward") if found.get(role) == []]:
            names, flags = " or ".join(f"`{role}`" for role in missing), " and ".join(map(flag, missing))
            message = f"There is no {names} column among: {present}. Use {flags}."
            if "reward" in missing:
                message += f" {MONEY_HINT}" if money else " For an expense, add `--minimize`."
            raise ModelError(message)
        for role, columns in found.items():
            if len(columns) > 1:
                names = " and ".join(repr(header[i].strip()) for i in columns)
                message = f"The columns {names} could each be the {role}. Choose with {flag(role)}."
                if role == "cost" and money:
                    message += f" {MONEY_HINT} To count both, subtract the money from the reward."
                raise ModelError(message)
        return {role: columns[0] for role, columns in found.items() if columns}
