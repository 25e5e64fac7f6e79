"""The constants of the search. They were chosen on ``benchmarks/generated_processes.py``."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    least_length: int = 200
    """The fewest steps of a candidate's run."""
    memories: float = 10.0
    """A run is this many times as long as the task's memory, if the budget allows."""
    least_generations: int = 40
    """Generations are made smaller, and runs shorter, to allow so many."""
    population: int = 64
    """The candidates of a generation that is not short of samples, or of each of its groups."""
    survey_runs: int = 24
    """The runs that seek the best constant action, if a screening has twice as many."""
    least_runs: int = 60
    """With fewer, no policy is searched."""
    rich_runs: int = 10_000
    """With so many, the task's memory is measured, and starts are screened in several rounds."""

    cma_spread: float = 0.3
    cma_generations: int = 250
    own_scale: float = 0.5
    """An item's own weights are perturbed by this share of the shared ones, since each tells on one item alone."""

    first_spread: float = 0.5
    later_spread: float = 0.2
    """How far a perturbation moves an output at first, as a root mean square: from nothing, and from a good policy."""
    most_spread: float = 1.0
    spread_growth: float = 4.0
    """It may grow to the first, and to this many times where it began. A policy that has been knocked off its optimum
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
    damping: float = 0.01
    """Added to the Fisher matrix, so that weights which hardly move an action are not perturbed without bound."""
    renewals: int = 12
    """How often the Fisher matrix is taken in one stretch of the search."""
    generations: int = 2000

    hidden: int = 16
    item_hidden: int = 8
    runs_per_weight: int = 100
    """A start needs so many runs for each of its shared weights, and so does a hidden layer."""
