"""The constants of the policy search.

Those of the two optimisers and of the network's size were tuned on ``benchmarks/generated_processes.py``. The rest are
judgements that were checked there.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # Runs
    least_length: int = 200
    """The fewest steps of a candidate's run."""
    memories: float = 10.0
    """A run is this many times as long as the task's memory, if the budget allows."""
    shortest_run: float = 0.6
    """Each generation draws its length from this share of that to all of it."""
    warm_up: int = 5
    """So many of a run's 36 batches are not counted in a candidate's gain."""
    starts: int = 256
    """On a compiled process, runs begin at one of so many start states."""
    chain: int = 16
    """Runs that go on from the last go back to a start once in so many, so that none is judged in a trap for long."""
    trial_memories: int = 50
    fewest_copies: int = 16
    """A compiled trial runs fewer copies, down to this many, to make each ``trial_memories`` times as long as the
    task's memory. Short runs from the start favour a policy whose queues build up slowly."""
    traced_copies: int = 8
    most_traced: int = 4_000_000
    """A compiled trace keeps at most about so many numbers, from evenly spaced steps."""
    least_trace: int = 16
    longest_plain_trace: int = 1000
    traces: int = 50
    """A policy's own trace is taken if the budget would pay for so many."""

    # Screening
    survey_share: float = 0.05
    pilot_share: float = 0.06
    probe_share: float = 0.03
    """Of what is left of a screening, the shares that find the best constant, a first policy, and the task's memory."""
    rounds: tuple[tuple[float, int], ...] = ((0.5, 4), (0.55, 2), (1.0, 1))
    """Each round's share of what is left, and how many starts go on from it."""
    score_share: float = 0.12
    """The share of a round that scores its starts."""
    most_constants: int = 128
    """The constant actions that are raced by successive halving. CMA-ES goes on from the winner, if there are more."""
    resurvey: int = 2
    """The best constant is sought again if that can have this many times the runs."""
    random_share: float = 0.3
    """The share of random actions with which the best constant one shows the observations."""
    memory_probe: float = 0.05
    """The change to each weight whose lasting effect is the task's memory."""
    longest_probe: int = 40_000
    least_correlation: float = 0.05
    """An autocorrelation below this ends the sum that gives the memory."""
    least_generations: int = 40
    """Generations are made smaller, and runs shorter, to allow so many."""
    population: int = 64
    """The candidates of a generation that is not short of samples, or of each of its groups."""
    least_members: int = 8
    most_groups: int = 16
    """The bounds on a generation. A larger budget goes to more groups and to longer runs alike."""
    survey_runs: int = 24
    """The runs that seek the best constant action, at the least."""
    least_runs: int = 60
    least_group_runs: int = 7
    """With fewer in all, or for each copy of a black box, no policy is searched."""
    rich_runs: int = 10_000
    """With so many, the task's memory is measured, and starts are screened in several rounds."""

    # CMA-ES
    cma_spread: float = 0.3
    cma_generations: int = 250
    cma_averaged: int = 6
    """The mean follows each generation's noise, so it is averaged over the last one in so many."""
    own_scale: float = 0.5
    """An item's own weights are perturbed by this share of the shared ones, since each tells on one item alone."""

    # Mirrored perturbations
    first_spread: float = 0.5
    later_spread: float = 0.2
    """How far a perturbation moves an output at first, as a root mean square: from nothing, and from a good policy."""
    least_spread: float = 1e-6
    most_spread: float = 1.0
    spread_growth: float = 4.0
    """It may grow to this many times where it began. A policy that has been knocked off its optimum
    has many successes, so its spread and its steps would grow, and knock it further."""
    success: tuple[float, float] = (0.34, 0.47)
    """The spread is steered so that this share of the candidates beat the unperturbed policy, at first and at last.
    Near a half, the spread is so small that the best perturbed policy is also the best unperturbed one."""
    spread_rate: float = 0.2
    scale_rate: float = 0.1
    scale_leak: float = 0.01
    scale_range: tuple[float, float] = (0.1, 1.6)
    """Each weight's own share of the spread adapts at this rate, returns towards 1 at that, and keeps to this range.
    Without the last two, all exploration drains into weights that change nothing."""
    pace: float = 1.0
    """A step's length in spreads, for a gradient that one group of candidates agrees on. At 3 the search diverged."""
    annealing: float = 1.0
    """The pace falls as this power of what is left of the schedule."""
    ranked_pace: float = 1.0
    ranked_success: float = 0.3
    """Those of a first search, which goes by ranks."""
    momentum: float = 0.8
    clip: float = 5.0
    """A difference of gains counts for at most so many of their usual size."""
    generations: int = 2000

    # The Fisher matrix
    damping: float = 0.01
    """Added to the Fisher matrix, so that weights which hardly move an action are not perturbed without bound."""
    renewals: int = 12
    """How often the Fisher matrix is taken in one stretch of the search."""
    trace_share: float = 0.04
    """The most of a budget that goes to the traces on which it is taken."""
    fisher_rows: int = 1024
    jacobian_rows: int = 8192
    most_whitened: int = 1000
    """The most shared weights that get one, since its decomposition takes their cube in time."""
    difference: float = 0.02
    """The step of a finite difference: far above single precision's rounding, and seldom across a unit's kink."""
    at_bound: float = 0.3
    """An amount that is cut to a bound counts for this much, since a large enough change still moves it."""
    gate_width: float = 0.25
    """A gate is smoothed over this much of its output."""

    # Behaviour cloning
    cloned_rows: int = 4096
    cloning_iterations: int = 12
    cloning_damping: tuple[float, float] = (1e-4, 1e-2)
    """The least and the first. The least bounds the scores of a choice whose actions can be separated exactly."""
    most_cloned: int = 700
    """With more weights, only the shared ones are fitted; and if those are more too, none."""

    # Inputs
    few_levels: int = 8
    """A bounded whole number with no more levels may be a category, as a weekday is, and gets indicators too."""
    most_categories: int = 64
    """A category with more levels has indicators for the commonest alone."""
    steps_of_change: float = 3.0
    """An amount's unit is its spread, but at most this many steps' change, so that a drift does not set it."""
    early_steps: int = 50
    first_steps: int = 4
    runaway: float = 30.0
    """A first network is scaled on the early steps, until they move this many times further than the first did."""
    nearness_scale: float = 3.0
    nearness_offsets: tuple[float, ...] = (0.0, 8.0)
    """A queue of x enters as (1 + offset) / (1 + offset + x), times a scale that gives a spread of about 1. These are
    bounded. With x itself as an input, a policy acted wildly in the long queues that the search seldom meets."""

    # The network
    most_flat: int = 2000
    """Beside like items, a flat policy races only if it has at most about so many linear weights."""
    least_gated: int = 5
    """A whole amount with fewer levels reaches nothing in a step or two, and needs no gate."""
    usual_margin: float = 2.0
    """The median margin of a choice's best score over its second is kept to this."""
    settling_steps: int = 400
    """After so many equal observations, a running mean has reached them."""
    initialising_rows: int = 512
    """The observations on which new hidden units are scaled."""
    parameter_span: float = 0.1
    """A weight of 1 moves a parameter of the user's rule by this share of its range."""
    hidden: int = 16
    item_hidden: int = 8
    runs_per_weight: int = 100
    """A start needs so many runs for each of its shared weights, and so does a hidden layer."""
    runs_per_copy: int = 20
    """It also needs so many for each copy of a black box."""


SETTINGS = Settings()
