"""The states that a policy visits and what it does there, in the names and values that a person would use."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from nudge_gym.core.arrays import Flags, Indices, Rows
from nudge_gym.core.codec import Codec
from nudge_gym.core.columns import Columns
from nudge_gym.core.estimate import Sums
from nudge_gym.core.export import form_of
from nudge_gym.core.masks import MASK_KEY
from nudge_gym.core.policy import Policy
from nudge_gym.core.portable import Data
from nudge_gym.core.transitions import Transitions
from nudge_gym.envs.process import ProcessEnv
from nudge_gym.models.process.states import field_names
from nudge_gym.sampling import Source
from nudge_gym.sampling.layers import base_of, labels_of

MOST_LEVELS = 1000
"""A ``Discrete`` with more values is read as a number."""
LEAST_SLOPE = 0.3
"""An order raises the next state's total by about 1 a unit, less what is sold at once, and a choice by about 0."""
MOST_KEPT = 20_000
"""This many evenly spaced visits are kept."""


@dataclass(frozen=True)
class Terms:
    """How a rule speaks of a task. A rule's row is an observation, followed by the parts of the action.

    Attributes:
        columns: Those of an observation that are variables. A mask is not one.
        names: The name of each column of an observation.
        levels: For each column that is a category, what its numbers stand for.
        known: The columns that a history supplies, which no action changes.
        parts: The name of each part of the action; the empty text for an action of one part that has no name.
        values: For a task that numbers its actions, the value of each part under each number.
        words: For such a task whose labels are no numbers, the labels.
    """

    codec: Codec
    columns: list[int]
    names: list[str]
    levels: dict[int, list[str]]
    known: list[int]
    parts: list[str]
    values: Rows | None
    words: list[str] | None

    def of_actions(self, rows: Rows) -> Rows:
        return rows if self.values is None else self.values[self.codec.actions.numbers(rows)]

    @property
    def ranges(self) -> list[tuple[float, float, bool]]:
        """Each part's least and largest value, and whether it is a whole number."""
        if self.values is not None:
            return [(float(each.min()), float(each.max()), not (each % 1).any()) for each in self.values.T]
        actions = self.codec.actions
        return list(zip(actions.low.tolist(), actions.high.tolist(), actions.whole.tolist(), strict=True))

    @property
    def stocks(self) -> list[int]:
        """The columns that may be added up."""
        return [each for each in self.columns if each not in self.levels and each not in self.known]

    def item_columns(self) -> Indices | None:
        """For each like item, its columns of a rule's row. None unless their names differ only by its number."""
        items = self.codec.items
        if items is None or not np.isin(items.observations, self.columns).all():
            return None
        table = np.hstack([items.observations, items.actions + len(self.names)])
        ranges = [*(self.levels.get(each) for each in range(len(self.names))), *self.ranges]
        is_alike = all(ranges[each] == ranges[own[0]] for own in table.T for each in own)
        return table if is_alike and all(map(self.item_name, table.T.tolist())) else None

    def item_name(self, columns: Sequence[int]) -> str:
        """The name of the same column of any item, such as ``stock[i]``, or the empty text if they share none."""
        every = [*self.names, *self.parts]
        names = [every[each] for each in columns]
        for number in re.finditer(r"\d+", names[0]):
            before, after = names[0][: number.start()], names[0][number.end() :]
            if names == [f"{before}{int(number[0]) + item}{after}" for item in range(len(names))]:
                return f"{before}i{after}"
        return ""

    def data(self, parts: list[Data]) -> Data:
        """A rule with these parts, as ``core.portable`` runs it. A part for like items is repeated for each."""
        parts = [self._swapped(part, order) for part in parts for order in part.get("swaps", [None])]
        values = None if self.values is None else self.values.tolist()
        return {
            "kind": "rule",
            **form_of(self.codec),
            "parts": parts,
            "values": values,
            "are_names": bool(self.words),
        }

    def _swapped(self, part: Data, order: list[int] | None) -> Data:
        if order is None:
            return part

        def moved(entry: Data) -> Data:
            return entry | {
                key: [order[each] for each in entry[key]]
                for key in entry.keys() & {"columns", "less", "times"}
            }

        lines = [moved(line) | {"tests": list(map(moved, line["tests"]))} for line in part["lines"]]
        column = order[part["column"]]
        return part | {"lines": lines, "column": column, "place": column - len(self.names), "swaps": None}


def terms_of(source: Source, variables: Sequence[str] | None, parts: Sequence[str] | None) -> Terms:
    codec = source.codec
    codec.observations.require_numbers()
    codec.actions.require_numbers()
    names, levels = _variables(source)
    columns = [n for n, name in enumerate(names) if not (codec.observes_mask and name.startswith(MASK_KEY))]
    known = [each for each in columns if names[each].startswith("known.")]
    short = [re.sub(r"^(state|known)\.", "", name) for name in names]
    names = short if len(set(short)) == len(short) else names
    for column, name in zip(
        columns, _named(variables, [names[each] for each in columns], "variables"), strict=True
    ):
        names[column] = name
    shown, values, words = _actions(source)
    return Terms(codec, columns, names, levels, known, _named(parts, shown, "parts"), values, words)


def _variables(source: Source) -> tuple[list[str], dict[int, list[str]]]:
    """The name of each column, and the levels of each category. A lone ``Discrete`` is read as the state's number."""
    columns = source.codec.observations
    task = base_of(source.env)
    is_own = task is not None and task.observation_space == columns.space
    names = _keys(columns, "state")
    is_category = (
        source.codec.categories & (columns.low == 0) & (columns.high < MOST_LEVELS) & (columns.size > 1)
    )
    levels = {
        each: list(map(str, range(int(columns.high[each]) + 1)))
        for each in np.flatnonzero(is_category).tolist()
    }
    encoder = task.encoder if isinstance(task, ProcessEnv) and is_own else None
    if encoder is not None and not encoder.gives_features:
        names = [each.name for each in encoder.variables]
        levels |= {
            place: list(map(str, each.levels)) for place, each in enumerate(encoder.variables) if each.levels
        }
    elif is_own and len(own := getattr(task, "variable_names", ())) == len(names):
        names = list(own)
    return names, levels


def _actions(source: Source) -> tuple[list[str], Rows | None, list[str] | None]:
    """The ``parts``, ``values`` and ``words`` of the terms."""
    actions = source.codec.actions
    task = base_of(source.env)
    vectors = task.process.vectors if isinstance(task, ProcessEnv) else None
    names = list(getattr(task, "part_names", ()))
    if not actions.is_scalar:
        own = (
            list(vectors.names)
            if vectors and len(vectors.names) == actions.size
            else _keys(actions, "action")
        )
        return names if len(names) == actions.size else [""] if own == ["action"] else own, None, None
    known = labels_of(source.env)
    labels = (known and known.actions) or list(getattr(task, "actions", ()))
    if len(labels) != actions.count:
        labels = [actions.nth(number) for number in range(actions.count)]
    cells = [each if isinstance(each, tuple) else (each,) for each in labels]
    width = len(cells[0])
    if not all(len(each) == width and all(isinstance(cell, Real) for cell in each) for each in cells):
        return [""], np.arange(len(labels), dtype=float)[:, None], list(map(str, labels))
    if len(names) != width:
        names = list(field_names(labels[0]) or ()) or [
            f"action[{n}]" if width > 1 else "" for n in range(width)
        ]
    return names, np.array(cells, float), None


def _keys(columns: Columns, name: str) -> list[str]:
    if columns.parts:
        members = (
            (key if isinstance(key, str) else f"{name}[{key}]", part) for key, part in columns.parts.items()
        )
        return [key for own, part in members for key in _keys(part, own)]
    return (
        [name]
        if columns.size == 1
        else [
            name + "".join(f"[{each}]" for each in place) for place in np.ndindex(columns.space.shape or ())
        ]
    )


def _named(given: Sequence[str] | None, own: list[str], what: str) -> list[str]:
    names = own if given is None else [given] if isinstance(given, str) else list(map(str, given))
    if given is not None and not len(names) == len(set(names)) == len(own):
        raise ValueError(
            f"{what} needs {len(own)} different name(s), for {', '.join(own) or 'the action'}: {given!r}."
        )
    return names


@dataclass(frozen=True)
class Visits:
    observations: Rows
    masks: Flags
    actions: Rows


def visits_of(policy: Policy, source: Source, steps: int, seed: int) -> Visits:
    """From a restart. The first steps count too, so that a rule knows how to leave the start."""
    length, kept = max(steps // source.copies, 1), list[Transitions]()
    every = length * source.copies // MOST_KEPT + 1
    rng = np.random.default_rng(seed)

    def keep(step: Transitions) -> None:
        if not kept or rng.random() * every < 1:  # At random, so as to fall in step with no cycle.
            kept.append(step)

    source.restart(seed=seed)
    source.run(policy, Sums(source.copies, length), keep)
    real = np.concatenate([step.is_sample for step in kept])
    observations = np.vstack([step.observation for step in kept])
    actions = np.vstack([step.action for step in kept])
    masks = source.codec.masks.stacked([step.mask for step in kept])[real]
    actions = actions[real].clip(source.codec.actions.low, source.codec.actions.high)
    if source.codec.actions.is_scalar:
        actions = source.codec.obeying(source.codec.actions.numbers(actions), masks)
    return Visits(observations[real], masks, actions)


def orders_of(terms: Terms, policy: Policy, source: Source, steps: int, seed: int) -> Flags:
    """For each part of the action, whether it may be an order, which brings a stock up to a level.

    The numbers of a ``Discrete`` may be mere names. So the policy's action is moved at random, and such a part counts
    as an order only if more of it leaves more in the next state.
    """
    actions = terms.codec.actions
    if terms.words is not None or not actions.named.any() or (actions.is_scalar and len(terms.parts) > 1):
        return np.full(len(terms.parts), terms.words is None)
    rng = np.random.default_rng(seed)
    reach = np.where(actions.named, np.maximum((actions.high - actions.low) // 3, 1), 0).astype(int)
    moves = []
    rises = []
    source.restart(seed=seed)
    for _ in range(max(steps // source.copies, 1)):
        policy.starts = source.starts
        chosen = policy(source.observations, source.masks).clip(actions.low, actions.high)
        moved = (chosen + rng.integers(-reach, reach + 1, chosen.shape)).clip(actions.low, actions.high)
        moved = np.where(terms.codec.allows(source.masks, moved)[:, None], moved, chosen)
        step = source.step(moved)
        moves.append(terms.of_actions(moved) - terms.of_actions(chosen))
        rises.append((step.next_observation - step.observation)[:, terms.stocks].sum(axis=1))
    changes = np.vstack(moves) - np.vstack(moves).mean(axis=0)
    return (np.concatenate(rises) @ changes > LEAST_SLOPE * (changes**2).sum(axis=0)) | ~actions.named
