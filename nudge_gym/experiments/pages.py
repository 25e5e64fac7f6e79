"""HTML pages that need no other file and run no script. Jinja escapes whatever is written into them."""

import base64
import io
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from nudge_gym._files import atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DOTS_PER_INCH = 130
"""Sharp at the width of a page."""


def write_html(template: str, path: Path, **context: Any) -> None:
    """Fill in one of ``templates/``. There, the filter ``picture`` turns a figure into an image's address."""
    pages = Environment(
        loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    pages.filters["picture"] = _picture
    with atomic_path(path) as scratch:
        scratch.write_text(pages.get_template(template).render(context), encoding="utf-8", errors="replace")


def _picture(figure: "Figure") -> str:
    picture = io.BytesIO()
    with warnings.catch_warnings():  # A letter that the font lacks is still in the tables.
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(picture, format="png", dpi=DOTS_PER_INCH)
    return f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
