"""XLSX workbooks."""

import warnings
import zipfile
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from nudge_gym.models.errors import ModelError
from nudge_gym.models.files.grid import HEADER_WITHIN, Grid, check_file_size
from nudge_gym.models.files.headings import Wanted

MOST_UNPACKED_BYTES = 400_000_000
MOST_ROWS, MOST_COLUMNS = 1_048_576, 200


def read_workbook(path: Path, wanted: Wanted, sheet: str | None) -> Grid:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        check_file_size(path, unpacked, MOST_UNPACKED_BYTES, "an unpacked workbook; save it as CSV")
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            source, header, positions, frame = _read(path, book, wanted, sheet)
    except ModelError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in its XML
        raise ModelError(f"{path}: The file is not a readable XLSX workbook ({error}).") from None
    return Grid(source, header, positions, frame)


def _read(
    path: Path, book: Any, wanted: Wanted, name: str | None
) -> tuple[str, list[str], dict[str, int], pd.DataFrame]:
    sheets = [sheet for sheet in book.worksheets if name is None or sheet.title.casefold() == name.casefold()]
    if not sheets:
        raise ModelError(f"{path}: There is no sheet {name!r}. The sheets are: {', '.join(book.sheetnames)}.")
    headers = {sheet.title: _find_header(sheet, wanted) for sheet in sheets}
    tables = [sheet for sheet in sheets if headers[sheet.title][0] == len(wanted.required)]
    tables = [sheet for sheet in tables if sheet.sheet_state == "visible"] or tables
    advice = "Choose with `--sheet NAME`."
    if "next_state" not in wanted.required:  # a policy may share its workbook with the model
        tables = [s for s in tables if not wanted.matches("next_state", headers[s.title][3])] or tables
        advice = "Save the policy's sheet as a file of its own."
    if len(tables) > 1:
        titles = ", ".join(repr(sheet.title) for sheet in tables)
        raise ModelError(f"{path}: The sheets {titles} each hold a table. {advice}")
    sheet = tables[0] if tables else max(sheets, key=lambda sheet: headers[sheet.title][:2])
    _, filled, row_number, header = headers[sheet.title]
    source = f"{path}, sheet {sheet.title!r}"
    if not filled:
        raise ModelError(f"{source}: The sheet is empty.")
    try:
        positions = wanted.positions(header)
    except ModelError as error:
        raise ModelError(f"{source}, row {row_number}: {error}") from None
    rows = sheet.iter_rows(min_row=row_number + 1, max_col=len(header), values_only=True)
    kept = {
        number: [_cell(value) for value in row]
        for number, row in enumerate(islice(rows, MOST_ROWS), row_number + 1)
        if any(value is not None for value in row)
    }
    return (
        source,
        header,
        positions,
        pd.DataFrame(list(kept.values()), list(kept), range(len(header)), object),
    )


def _find_header(sheet: Any, wanted: Wanted) -> tuple[int, int, int, list[str]]:
    """The row most like a header: its score, its filled cells, its number and its text."""
    sheet.reset_dimensions()  # some programs record a wrong size
    best: tuple[int, int, int, list[str]] = (0, 0, 0, [])
    rows = sheet.iter_rows(max_col=MOST_COLUMNS, values_only=True)
    for number, row in enumerate(islice(rows, HEADER_WITHIN), 1):
        texts = ["" if value is None else str(value) for value in row]
        while texts and not texts[-1]:
            texts.pop()
        found = wanted.score(texts), sum(map(bool, texts)), number, texts
        if found[0] == len(wanted.required):
            return found
        best = found if found[:2] > best[:2] else best
    return best


def _cell(value: Any) -> Any:
    """Numbers stay numbers; dates, times and truth values become text."""
    return value if value is None or type(value) in (int, float, str) else str(value)
