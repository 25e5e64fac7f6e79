"""Printing: results go to standard output, progress and notes to standard error."""

import json
import math
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.progress import Progress, TaskID
from rich.table import Table
from rich.text import Text

CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
"""Escape codes, and the marks that reverse the direction of text."""


def printable(text: object) -> str:
    r"""Text in which a control character, other than a line break, is spelt out, so no terminal obeys it.

    >>> print(printable("\x1b[2Jworn"))
    \x1b[2Jworn
    """
    return CONTROL.sub(lambda found: ascii(found[0])[1:-1], str(text))


class PlainConsole(Console):
    """Shows every string as text, be it in a message, a table or a progress bar."""

    def render_str(self, text: str, **options: Any) -> Text:  # type: ignore[override]
        return super().render_str(printable(text), **options)


# Without markup, a user's label such as "[red]" is printed as it is.
out = PlainConsole(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 160)
err = PlainConsole(markup=False, highlight=False, emoji=False, stderr=True)


def say(text: str, style: str = "") -> None:
    """One line of a result."""
    out.print(_one_line(text, style), soft_wrap=True)


def text_table(header: Sequence[str], rows: Iterable[Sequence[object]], right: Sequence[str] = ()) -> None:
    """A table without a title. The columns named in ``right`` are aligned to the right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in header:
        table.add_column(heading, justify="right" if heading in right else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(_one_line, row))
    out.print(table)


def _one_line(text: object, style: str = "") -> Text:
    return Text(printable(text).replace("\n", " "), style)


def print_json(data: Any) -> None:
    print(as_strict_json(data))


def as_strict_json(data: Any) -> str:
    """Infinities and NaN become null."""
    return json.dumps(_plain(data), allow_nan=False, default=str)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    table = Table(title=title, title_justify="left", box=box.SIMPLE_HEAD, min_width=len(title))
    for name in header:
        table.add_column(name, overflow="fold")
    for row in rows:
        table.add_row(*(f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row))
    out.print(table)


@contextmanager
def stages() -> Iterator[Callable[[str, int, int], None]]:
    """Yields ``show(stage, done, total)``, which keeps one progress bar per stage."""
    bars: dict[str, TaskID] = {}
    with Progress(console=err, redirect_stdout=False) as progress:

        def show(stage: str, done: int, total: int) -> None:
            if stage not in bars:
                bars[stage] = progress.add_task(stage, total=total, completed=done)
            progress.update(bars[stage], completed=done)

        yield show
