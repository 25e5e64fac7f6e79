"""The rows under the header of a text table, parsed by pandas."""

import io
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from nudge_gym.models.errors import ModelError

AT_ONCE = 200_000_000
"""A file of more bytes is parsed in pieces, to save memory."""
MOST_SPARE_CELLS = 20
"""How many cells a row may have to the right of the header."""
TYPES = {"text": object, "category": "category"}


@dataclass
class Body:
    """The bytes of ``data`` from ``offset`` on.

    Attributes:
        mark: The decimal mark, if it is known.
        direct: Whether pandas may read the file itself, for which it uses several cores.
    """

    path: Path
    data: bytes
    offset: int
    header_row: int
    separator: str
    mark: str | None
    headings: int
    direct: bool

    def read(self, width: int, kinds: dict[int, str]) -> pd.DataFrame:
        """A column that turns out not to be of the kind that was hoped for is read again, as text."""
        numeric = {column for column, kind in kinds.items() if kind == "number"}
        while True:
            try:
                frame = self._parse(width, kinds)
            except TypeError:  # the pieces' categories cannot be joined, as when one piece has none
                if not (wrong := {column for column, kind in kinds.items() if kind == "category"}):
                    raise
            except pd.errors.ParserError as error:
                longer, most = re.search(r"saw (\d+)", str(error)), self.headings + MOST_SPARE_CELLS
                if self.direct:
                    self.direct = False
                elif longer and width < int(longer[1]) <= most:
                    width = most
                else:
                    raise _unreadable(self.path, str(error), self.header_row) from None
                continue
            else:
                if not (
                    wrong := {column for column, kind in kinds.items() if not self._is(frame[column], kind)}
                ):
                    return frame
            kinds = kinds | dict.fromkeys(wrong | numeric if wrong & numeric else wrong, "text")

    def _is(self, column: pd.Series, kind: str) -> bool:
        if kind == "category":  # pandas may have turned the categories into numbers
            return bool(column.cat.categories.inferred_type == "string")
        if kind == "time":
            return column.dtype.kind == "M" or pd.api.types.infer_dtype(column) == "string"
        if kind == "number" and self.mark is None and column.dtype.kind == "f":
            return not (column % 1 > 0).any()  # with no sample of a decimal mark, 1.500 is in doubt
        return kind == "text" or column.dtype.kind in ("i" if kind == "integer" else "iuf")

    def _parse(self, width: int, kinds: dict[int, str]) -> pd.DataFrame:
        stream = io.BytesIO(self.data)
        stream.seek(self.offset)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter(
                "ignore", FutureWarning
            )  # about mixed time zones, which are then read as text
            return pd.read_csv(
                self.path.absolute() if self.direct else stream,
                sep=self.separator,
                header=None,
                skiprows=int(self.direct),
                compression=None,
                names=range(width),
                index_col=False,
                dtype={column: TYPES[kind] for column, kind in kinds.items() if kind in TYPES} or None,
                parse_dates=[column for column, kind in kinds.items() if kind == "time"] or None,
                date_format="ISO8601" if "time" in kinds.values() else None,  # Alone, it makes column 0 text.
                low_memory=len(self.data) > AT_ONCE or "category" not in kinds.values(),
                decimal=self.mark or ".",
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=self.data.find(b" ", self.offset) >= 0,  # which is slow, even with no spaces
            )


def _unreadable(path: Path, reason: str, header_row: int) -> ModelError:
    if found := re.search(r"line (\d+), saw (\d+)", reason):
        return ModelError(f"{path}, row {header_row + int(found[1])}: {found[2]} cells are too many.")
    if found := re.search(r"starting at row (\d+)", reason):
        return ModelError(f"{path}, row {header_row + 1 + int(found[1])}: A quotation mark is never closed.")
    return ModelError(f"{path}: The table cannot be read. {reason.strip()}")
