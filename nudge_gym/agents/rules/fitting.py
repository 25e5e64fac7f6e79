"""Lines for one part of an action: a small tree whose leaves are amounts, or orders up to a level."""

from collections.abc import Iterator, Sequence
from itertools import chain, combinations

import numpy as np

from nudge_gym.agents.rules.visits import Terms, Visits
from nudge_gym.core.arrays import Flags, Floats, Indices, Rows
from nudge_gym.core.portable import Data, amounts, by_rule, passes
from nudge_gym.models.rules.lines import cut_feature, lines_of, rounded, roundest
from nudge_gym.models.rules.tree import MOST_PAIRED, Feature, grow

MOST_CONSTANTS, MOST_FORMS = 16, 12
"""The amounts, and the best orders up to a level, that a leaf chooses from."""
MOST_VARIABLES, MOST_PARTS = 50, 12
"""The search for tests is built for this many variables, and each part needs a line."""
LEAST_CORRELATION = 0.7
"""A level is tried as a multiple of a variable that it follows so closely. A judgement, not tuned."""
UNAVAILABLE = 1e-6
"""This misfit settles a tie in favour of the action that is carried out."""
MOST_SCREENED = 1500
"""The visits on which every form is tried."""
LINE_PENALTY = 0.002
"""A line must remove this share of the misfit that the best single amount has."""
LEEWAY = 0.005
"""A real threshold is rounded if that moves it past no more than this share of the visits."""


def sums_of(units: Sequence[list[int]]) -> list[list[int]]:
    """Each unit, each two while they are few, and each run from the first or to the last. A unit is some columns."""
    pairs = combinations(units, 2) if len(units) <= MOST_PAIRED else ()
    runs = (part for end in range(2, len(units) + 1) for part in (units[:end], units[-end:]))
    groups = [*([each] for each in units), *pairs, *runs]
    return [list(each) for each in dict.fromkeys(tuple(chain(*group)) for group in groups)]


class PartFitter:
    """``earlier`` are the parts that are settled before this one, whose amounts its lines may use.

    With ``items``, which has each like item's columns, a part of the first item is fitted to the visits of all, and
    any other part sees only the items' totals.
    """

    def __init__(
        self,
        terms: Terms,
        visits: Visits,
        part: int,
        earlier: Sequence[int],
        is_order: bool,
        items: Indices | None,
    ) -> None:
        size = len(terms.names)
        low, high, self._is_whole = terms.ranges[part]
        self._part: Data = {
            "place": part,
            "column": size + part,
            "low": low,
            "high": high,
            "is_whole": self._is_whole,
        }
        self._is_named = terms.words is not None
        self._rows = np.hstack([visits.observations, terms.of_actions(visits.actions)])
        self._bounds = _available(terms, visits, part)
        groups = [] if items is None else items.T.tolist()
        own = [group[0] for group in groups if items is not None and size + part in items]
        if items is not None and own:
            self._pool(terms, visits, items)
        self._wanted = self._rows[:, size + part]
        shared = [each for each in terms.columns if not any(each in group for group in groups)]
        singles = [each for each in (*own, *shared) if each < size and np.ptp(self._rows[:, each])]
        totals = [group for group in groups if group[0] in terms.stocks]
        stocks = [[each] for each in singles if each in terms.stocks and (each in own or not own)]
        sums = sums_of(stocks if own else stocks + totals)
        numbers = [[each] for each in singles if each not in terms.levels] + totals
        before = [size + each for each in earlier]
        self._columns = [*sums, *(each for each in numbers if each not in sums), *([each] for each in before)]
        self._features = [self._feature(each) for each in self._columns]
        for column in singles:
            if column in terms.levels:
                self._columns.append([column])
                self._features.append(
                    cut_feature("", self._rows[:, column], self._wanted, terms.levels[column])
                )
        self._allowed = terms.codec.masks.joint(visits.masks) if self._is_named else None
        self._forms: list[Data] = [{"value": each} for each in self._levels(self._wanted, MOST_CONSTANTS)]
        self._stake = min(float(self._misfit(form).sum()) for form in self._forms)
        if is_order and (high - low > 1 or not self._is_whole):
            alike = [each for each in sums if not (self._is_whole and (self._rows[:, each] % 1).any())]
            self._forms += self._orders([*alike, *(each + before for each in alike if before)], numbers)
        elif terms.codec.items is not None and terms.codec.actions.is_scalar and low == 0:
            scores = [each for each in terms.codec.items.observations.T.tolist() if each[0] in terms.stocks]
            self._forms += [{"value": sign, "items": each} for each in scores for sign in (1, -1)]
        self._loss = np.transpose([self._misfit(form) for form in self._forms])

    def _pool(self, terms: Terms, visits: Visits, items: Indices) -> None:
        """Let each item in turn stand in the first one's columns, on its share of the visits."""
        swaps = np.tile(np.arange(self._rows.shape[1]), (len(items), 1))
        for item, order in enumerate(swaps):
            order[items[item]] = items[0]
            order[items[0]] = items[item]
            some = slice(item, None, len(items))
            self._rows[some] = self._rows[some][:, order]
            self._bounds[:, some] = _available(terms, visits, order[self._part["column"]] - len(terms.names))[
                :, some
            ]
        self._part["swaps"] = swaps.tolist()

    def _feature(self, columns: list[int]) -> Feature:
        values = self._rows[:, columns].sum(axis=1)
        return cut_feature("", values, values)._replace(is_sum=len(columns) > 1)

    def _levels(self, values: Rows, most: int) -> list[float]:
        distinct = np.unique(values)
        if len(distinct) > most and not self._is_named:
            distinct = np.unique(np.quantile(values, np.linspace(0, 1, most), method="nearest"))
        if self._is_whole or len(np.unique(values)) <= most:
            return [float(f"{each:.6g}") if each % 1 else float(each) for each in distinct]
        reach = 0.01 * float(np.std(self._wanted)) + 1e-12
        return list(dict.fromkeys(roundest(each - reach, each + reach) for each in distinct.tolist()))

    def _misfit(self, form: Data, some: slice = slice(None)) -> Rows:
        wanted = self._wanted[some]
        taken = amounts(self._part | {"lines": [form | {"tests": []}]}, self._rows[some])
        if self._allowed is not None:
            is_available = self._allowed[some][np.arange(len(taken)), taken.astype(int)]
            taken = np.where(is_available, taken, self._allowed[some].argmax(axis=1))
            return (taken != wanted) + UNAVAILABLE * ~is_available
        off = np.abs(taken.clip(*self._bounds[:, some]) - wanted)
        # Whole numbers may be mere names, so any miss counts, and a wider one counts more.
        return np.asarray(off / (self._wanted.std() or 1.0) + (self._is_whole and off > 0))

    def _orders(self, sums: list[list[int]], numbers: list[list[int]]) -> list[Data]:
        """For each sum, the best level and cap: on all visits, those that order, and those still missed."""
        some = slice(None, None, len(self._rows) // MOST_SCREENED + 1)
        found = []
        orders = self._wanted > self._bounds[0]
        if not orders[some].any():
            return []
        caps = [None, *(each for each in self._levels(self._wanted[orders], 6) if each < self._part["high"])]
        for less in sums:
            reached = (self._wanted + self._rows[:, less].sum(axis=1))[orders]
            levels: list[Data] = [{"value": level} for level in self._levels(reached, 2 * MOST_CONSTANTS)]
            levels += _multiples(
                reached, self._rows[orders], [each for each in numbers if each[0] not in less]
            )
            forms = [
                level | {"less": less} | ({} if cap is None else {"most": cap})
                for level in levels
                for cap in caps
            ]
            misfits = np.array([self._misfit(form, some) for form in forms])
            missed = orders[some] & (misfits[(misfits @ orders[some]).argmin()] > 0)
            for weight in filter(np.any, [np.ones(misfits.shape[1]), orders[some], missed]):
                best = int((misfits @ weight).argmin())
                found.append((float(misfits[best] @ weight / weight.sum()), len(less), forms[best]))
        ranked = [form for *_, form in sorted(found, key=lambda each: each[:2])]
        return [form for place, form in enumerate(ranked) if form not in ranked[:place]][:MOST_FORMS]

    def fit(self, most: int) -> tuple[Data, float]:
        """The part with at most this many lines, and its misfit as a share of that of the best single amount."""
        loss = self._loss
        best = None
        votes = np.eye(loss.shape[1])[(loss + 1e-9 * loss.mean(axis=0)).argmin(axis=1)]
        # Leaves that share the last line take none of their own.
        for leaves_allowed in (
            max(2 * most - 2, 1),
            most,
        ):
            price = LINE_PENALTY * self._stake
            leaves = grow(self._features, np.arange(len(loss)), loss, votes, leaves_allowed, True, price)
            lines = lines_of(leaves, self._features, self._columns)
            if len(lines) <= most:
                best = lines, sum(leaf.loss for leaf in leaves)
                break
        assert best is not None
        lines = [{"tests": line["tests"], **self._forms[line["value"]]} for line in best[0]]
        return self._part | {"lines": rounded(lines, self._rows, LEEWAY)}, best[1] / (self._stake or 1.0)


def _multiples(reached: Floats, rows: Rows, numbers: list[list[int]]) -> Iterator[Data]:
    """Levels that are a multiple of a variable, such as some days of a forecast."""
    for columns in numbers:
        base = rows[:, columns].sum(axis=1)
        if (
            base.min() > 0
            and np.ptp(base)
            and np.ptp(reached)
            and np.corrcoef(base, reached)[0, 1] > LEAST_CORRELATION
        ):
            yield {"value": float(f"{np.median(reached / base):.3g}"), "times": columns}


def pruned(terms: Terms, visits: Visits, parts: list[Data]) -> list[Data]:
    """Without the lines that apply in no visit. An order that is the same wherever it applies becomes that amount."""
    rule = by_rule(terms.data(parts), visits.observations, visits.masks)
    seen = np.hstack([visits.observations, terms.of_actions(rule)])
    kept = []
    for part in parts:
        rows = np.vstack([seen[:, order] for order in part.get("swaps", [slice(None)])[:MOST_PARTS]])
        lines: list[Data] = []
        for line in part["lines"]:
            applies = passes(line["tests"], rows)
            values = amounts(part | {"lines": [line]}, rows[applies])
            if len(values):
                is_constant = "less" in line and not np.ptp(values)
                lines.append({"tests": line["tests"], "value": float(values[0])} if is_constant else line)
            rows = rows[~applies]
        last: Data = lines.pop() | {"tests": []}
        while lines and lines[-1] | {"tests": []} == last:
            lines.pop()
        kept.append(part | {"lines": [*lines, last]})
    return kept


def _available(terms: Terms, visits: Visits, part: int) -> Rows:
    """The least and the largest value that the part could have had in each visit."""
    masks = terms.codec.masks
    (low, high, _) = terms.ranges[part]
    if terms.values is not None:
        flags = masks.joint(visits.masks)
        values = terms.values[:, part]
    elif masks.levels[part]:
        flags = masks.of_part(visits.masks, part)
        values = low + np.arange(masks.levels[part])
    else:
        return np.tile([[low], [high]], len(visits.masks))
    return np.array(
        [np.where(flags, values, np.inf).min(axis=1), np.where(flags, values, -np.inf).max(axis=1)]
    )


def drafts(terms: Terms, visits: Visits, orders: Flags, most: int) -> list[list[Data]]:
    """Rules of rising length: with lines of its own for each part, and with one set of lines for all like items."""
    everyone = list(range(len(terms.parts)))
    items = terms.item_columns()
    parts = [each for each in everyone if items is None or len(terms.names) + each not in items[1:]]
    variables = [each for each in terms.columns if items is None or each not in items[1:]]
    if len(variables) > MOST_VARIABLES or len(parts) > MOST_PARTS:
        raise ValueError(
            f"A rule takes at most {MOST_VARIABLES} variables and {MOST_PARTS} parts of an action, and this task has "
            f"{len(variables):,} and {len(parts):,}. Like items count once."
        )
    if most < len(parts):
        raise ValueError(
            f"The action has {len(parts)} parts, and each needs a line. Give max_lines of at least {len(parts)}."
        )
    found = []
    if len(terms.columns) <= MOST_VARIABLES and len(everyone) <= min(most, MOST_PARTS):
        found += _drafts(terms, visits, orders, most, everyone, None)
    if items is not None and (len(parts) < len(everyone) or not found):
        found += _drafts(terms, visits, orders, most, parts, items)
    return found


def _drafts(
    terms: Terms, visits: Visits, orders: Flags, most: int, places: list[int], items: Indices | None
) -> list[list[Data]]:
    """The part that is simplest alone is settled first, so that the others can use it."""
    count = len(places)
    fitters = [PartFitter(terms, visits, part, (), orders[part], items) for part in places]
    if 1 < count <= MOST_PAIRED // 2 and items is None:
        order = sorted(places, key=lambda part: fitters[part].fit(1)[1])
        fitters = [
            PartFitter(terms, visits, part, order[:place], orders[part], None)
            for place, part in enumerate(order)
        ]
    longest = most - count + 1
    sizes = sorted({size for size in (1, 2, 3, 5, 8, 12, 20, most // count, longest) if size <= longest})
    options = [[fitter.fit(size) for size in sizes] for fitter in fitters]
    chosen = [0] * count
    found = []
    while True:
        parts = [options[part][place][0] for part, place in enumerate(chosen)]
        room = most - sum(len(each["lines"]) for each in parts)
        found.append(parts)
        steps = [
            ((options[part][place][1] - misfit) / max(more, 1), part, later)
            for part, place in enumerate(chosen)
            for later, (longer, misfit) in enumerate(options[part])
            if later > place and (more := len(longer["lines"]) - len(parts[part]["lines"])) <= room
        ]
        if not steps or max(steps)[0] <= 0:
            return found
        _, part, chosen[part] = max(steps)
