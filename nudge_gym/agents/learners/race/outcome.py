"""What a race tells the user: who won, in words, and the champion's gain."""

import math

from nudge_gym.agents.learner import Finding
from nudge_gym.agents.learners.direct.search import Start
from nudge_gym.agents.learners.race.entrants import (
    CONSTANT,
    EXACT,
    RANDOM,
    SEARCH,
    VALUES,
)
from nudge_gym.agents.learners.race.standings import Standings
from nudge_gym.agents.learners.values import ValueLearner
from nudge_gym.search import Answer

SEARCHED = (
    "direct policy search, which chooses the weights of a small network by its simulated gain, on common random "
    "numbers. It shows what its policy earns but not what the best would, and the search for ρ only keeps the record"
)
SOLVED = "not needed: the process was small enough to be solved exactly in part of the time, so its policy is optimal"
NOTHING_LEARNT = (
    "No learnt policy was shown to earn more than {name}, so the agent returns that. Give more steps or seconds, or "
    "check that the observation shows what the best action depends on."
)
DROPPED = "Some candidate policies were dropped, because the task raised an error under them: {error}"


def name_of(start: Start) -> str:
    shape = start.network.shape
    traits = {
        "a hidden layer": shape.hidden or shape.item_hidden,
        f"weights shared among {len(shape.inputs.items)} like items": len(shape.inputs.items),
        "running means as memory": shape.remembers,
    }
    found = " and ".join(trait for trait, holds in traits.items() if holds)
    return f"the search's {'policy with ' + found if found else 'linear policy'}, begun {start.origin}"


def description(standings: Standings, values: ValueLearner | None) -> str:
    """In words that follow "The learner was"."""
    champion, rule = standings.champion, standings.rule
    if champion is not None and champion.kind == EXACT:
        return SOLVED
    is_searched = champion is not None and champion.kind in (SEARCH, CONSTANT, RANDOM)
    sentences = [SEARCHED if values is None or is_searched else values.description]
    if champion is not None and champion is rule:
        is_tried = math.isfinite(standings.improvement[1])
        why = (
            "did not show the learnt policy to be better" if is_tried else "could not judge the learnt policy"
        )
        sentences.append(f"The current rule is returned, because a paired trial {why}")
    elif champion is None and standings.rivals:
        sentences.append(f"It went on alone after a paired trial among {'; '.join(standings.rivals)}")
    elif champion is not None and (rivals := [name for name in standings.rivals if name != champion.name]):
        sentences.append(
            f"The winner of a race on paired trials was {champion.name}. It met {'; '.join(rivals)}"
        )
    if rule is not None and champion is not rule:
        sentences.append("A paired trial showed its policy to be better than the current rule")
    return ". ".join(sentences)


def finding(
    standings: Standings, rho: float, error: Exception | None, ties: tuple[str, ...]
) -> Finding | None:
    """Of the champion. A step plays the part of a cycle."""
    champion, estimate = standings.champion, standings.estimate
    if champion is None or (estimate is None and champion.finding is None):
        return None
    own = champion.finding
    if own is not None and own.gain is not None:
        return Finding(
            Answer(own.gain - rho, 0.0, 1.0), own.gain, own.interval, own.caveats, None, own.precision
        )
    assert estimate is not None
    caveats = (*estimate.caveats, *ties)
    if champion.kind == RANDOM:
        caveats += (NOTHING_LEARNT.format(name=champion.name),)
    if error is not None and champion.kind != VALUES:
        caveats += (DROPPED.format(error=f"{error!s:.300}"),)
    low = -math.inf if estimate.caveats and math.isfinite(estimate.interval[1]) else estimate.interval[0]
    precision = 2 * (estimate.gain - low) if standings.is_steady else math.inf
    answer = Answer(estimate.gain - rho, estimate.error if math.isfinite(estimate.error) else 0.0, 1.0)
    return Finding(answer, estimate.gain, (low, math.inf), caveats, precision=precision, is_diagnosed=True)
