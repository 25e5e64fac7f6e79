"""``nudge-gym reproduce``."""

from pathlib import Path
from typing import Annotated

import typer

from nudge_gym.cli.arguments import AsJson, Jobs
from nudge_gym.cli.output import err, print_json, print_table, stages


def reproduce_command(
    name: Annotated[
        str | None,
        typer.Argument(
            help="motivating-example, access-control, value-bound, triangles, t1, t2 or tracking. "
            "By default, all."
        ),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Use far fewer samples and runs.")] = False,
    out: Annotated[Path, typer.Option(help="The folder for the page and its pictures.")] = Path(
        "nudge-gym-reproduce"
    ),
    jobs: Jobs = -1,
    as_json: AsJson = False,
) -> None:
    """Redo the paper's experiments, and set each published claim beside our result."""
    from nudge_gym.experiments.paper.claims import Effort
    from nudge_gym.experiments.paper.page import EXPERIMENTS, HEADER, QUICK, write_page
    from nudge_gym.experiments.workers import workers

    if name is not None and name not in EXPERIMENTS:
        raise ValueError(f"Unknown experiment {name!r}. Choose from {', '.join(EXPERIMENTS)}.")
    names, outcomes = [name] if name else list(EXPERIMENTS), {}
    out.mkdir(parents=True, exist_ok=True)
    with workers(jobs) as spread, stages() as progress:
        progress("Reproducing", 0, len(names))
        for each in names:
            outcomes[each] = EXPERIMENTS[each](Effort(quick, spread))
            progress("Reproducing", len(outcomes), len(names))
    page = write_page(outcomes, quick, out, name or "reproduction")
    claims = {each: [claim.row for claim in outcome.claims] for each, outcome in outcomes.items()}
    if as_json:
        named = {each: [dict(zip(HEADER, row, strict=True)) for row in rows] for each, rows in claims.items()}
        print_json({"quick": quick, "page": str(page), "claims": named})
    else:
        for each, outcome in outcomes.items():
            print_table(outcome.title, HEADER[:3], (row[:3] for row in claims[each]))
    err.print(f"{QUICK} Wrote {page}." if quick else f"Wrote {page}.", soft_wrap=True)
