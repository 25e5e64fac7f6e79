"""CSV and TSV files, in any of the usual encodings and separators."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from nudge_gym.models.errors import ModelError
from nudge_gym.models.files import cells, shifts, text
from nudge_gym.models.files.body import Body
from nudge_gym.models.files.grid import HEADER_WITHIN, Grid, check_file_size
from nudge_gym.models.files.headings import CLOCKS, FLAGS, GROUPS, LABELS, Positions, Wanted, named
from nudge_gym.models.files.options import ReadOptions
from nudge_gym.models.files.variables import is_reading, numbers_in

MOST_BYTES = 2_000_000_000
"""Reading takes several times the file's size in memory."""
SEPARATORS = ",;\t| "
SAMPLE_ROWS = 200
"""The rows from which each column's kind is guessed. A wrong guess costs only a second reading."""
CACHED_BYTES = 100_000
"""Bytes are scanned in pieces that fit in a processor's cache."""
SMALL = 200_000
"""Up to this many bytes, every number is read from its text. Beyond, pandas has the first try."""
NUMBER = re.compile(r"\s*[-+]?[\d.,]*([eE][-+]?\d+)?\s*")
ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|\+00:00)?")
"""Timestamps that pandas parses as it reads, several times as fast as from text."""


def read_delimited(path: Path, wanted: Wanted, options: ReadOptions) -> Grid:
    check_file_size(path, path.stat().st_size, MOST_BYTES, "a text table")
    data = text.unpacked(path, stored := path.read_bytes(), MOST_BYTES)
    check_file_size(path, len(data), MOST_BYTES, "a text table")
    data, assumed = text.as_utf8(path, data, options.encoding)
    unaltered = stored is data or stored.endswith(data)
    del stored
    lines = data[: text.SAMPLE_BYTES].splitlines(keepends=True)[: HEADER_WITHIN + SAMPLE_ROWS]
    separator, above = _find_header(path, lines, wanted)
    rows = _split(lines[above:], separator)
    (header_lines, header), *sample = rows
    try:
        positions = wanted.positions(header)
    except ModelError as error:
        text.refuse_other_formats(path, data)
        raise ModelError(f"{path}, row {above + 1}: {error}") from None
    offset, sampled = sum(map(len, lines[: above + header_lines])), [row for _, row in sample]
    kinds, mark = _kinds(data, separator, header, sampled, positions, options)
    direct = len(data) > SMALL and unaltered and above + header_lines == 1
    width = max([len(header), *map(len, sampled)])
    body = Body(path, data, offset, above + 1, separator, mark, len(header), direct)
    frame = body.read(width, kinds)
    frame.index = pd.RangeIndex(above + 2, above + 2 + len(frame))
    remarks = {"encoding": assumed} if assumed else {}
    if b'"' in data and data.count(b"\n" if b"\n" in lines[0] else b"\r", offset) >= len(
        frame
    ) + data.endswith((b"\n", b"\r")):
        shifts.check_no_swallowed_rows(str(path), frame, separator, max(map(max, positions.values())))
    grid = Grid(str(path), header, positions, frame, separator, remarks=remarks)
    shifts.check_no_overflow(grid)
    shifts.check_no_split_numbers(grid, data, offset, above + 2)
    return grid


def _kinds(
    data: bytes,
    separator: str,
    header: list[str],
    sample: list[list[str]],
    positions: Positions,
    options: ReadOptions,
) -> tuple[dict[int, str], str | None]:
    """What pandas is trusted to make of each column that is used, and the decimal mark if the sample shows it."""
    kinds = {column: "text" for columns in positions.values() for column in columns}
    if len(data) <= SMALL:
        return kinds, None
    binned = {column for heading in options.bins for column in named(heading, header)}
    if "probability" not in positions:
        binned |= {column for column in positions["state"] if _is_reading(sample, column, options.decimal)}
    pairs = zip(positions["state"], positions.get("next_state", ()), strict=False)
    binned |= {following for column, following in pairs if column in binned}
    labels = [c for role in (*LABELS, *GROUPS, *FLAGS) for c in positions.get(role, ()) if c not in binned]
    others = [column for column in kinds if column not in labels]
    texts = (row[column] for row in sample for column in others if column < len(row))
    mark = options.decimal or next(iter(cells.decimal_marks(texts)[0]), None)
    kinds |= dict.fromkeys(labels, "category") | dict.fromkeys(
        _counted(data, separator, sample, labels), "integer"
    )
    if mark is not None or separator != ";":
        kinds |= {column: "number" for column in others if _all_match(NUMBER, sample, column)}
    clocks = [column for role in (*CLOCKS, "cost") for column in positions.get(role, ())]
    return kinds | {column: "time" for column in clocks if _all_match(ISO_TIME, sample, column)}, mark


def _is_reading(sample: list[list[str]], column: int, decimal: str | None) -> bool:
    texts = pd.Series([row[column] or None for row in sample if column < len(row)], dtype=object)
    return is_reading(numbers_in(texts, decimal))


def _all_match(pattern: re.Pattern[str], sample: list[list[str]], column: int) -> bool:
    return all(pattern.fullmatch(row[column]) for row in sample if column < len(row))


def _counted(data: bytes, separator: str, sample: list[list[str]], labels: list[int]) -> list[int]:
    """The label columns that seem to hold integers, if no cell such as ``007`` or ``+7`` would be altered."""
    columns = [i for i in labels if all(i < len(row) and row[i].isdecimal() for row in sample)]
    opens = np.isin(np.arange(256), list(f'{separator}\n\r\t "'.encode()))
    codes, has_plus = np.frombuffer(data, np.uint8), b"+" in data
    for first in range(0, len(codes) if columns else 0, CACHED_BYTES):
        part = codes[first : first + CACHED_BYTES + 3]
        marks = part[2:-1] == ord("0")
        if has_plus:
            marks |= part[2:-1] == ord("+")
        marks &= part[1:-2] - ord(".") > ord("9") - ord(".")  # not after a point or a digit
        marks &= part[3:] - ord("0") < 10
        if marks.any():
            before = np.flatnonzero(marks) + 1
            if opens[part[before - (part[before] == ord("-"))]].any():
                return []
    return columns


def _split(lines: list[bytes], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's cells, with the number of lines read so far."""
    texts = (line.decode(errors="replace") for line in lines)
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error:
        return


def _find_header(path: Path, lines: list[bytes], wanted: Wanted) -> tuple[str, int]:
    """The separator, and the number of lines above the row that is most like a header."""
    best, found = (-1, False, 0), None
    for separator in SEPARATORS:
        above = 0
        for read, row in islice(_split(lines, separator), HEADER_WITHIN):
            filled = sum(bool(cell.strip()) for cell in row)
            score = wanted.score(row) if filled > 1 else 0
            if score == wanted.full_score:
                return separator, above
            rank = score, separator != " " and filled > 1, filled
            if filled and rank > best and (separator != " " or score > 1):
                best, found = rank, (separator, above)
            above = read
    if found is None:
        raise ModelError(f"{path}: The file is empty.")
    return found
