"""How long a text may be, and how much room it takes."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from unicodedata import east_asian_width

from PIL import ImageFont

MEASURED_SIZE = 100  # large, so that rounding to pixels does not matter


def short(label: object, most: int = 28) -> str:
    """Cut in the middle, since long labels such as paths and lineages often differ only at their ends."""
    text = "".join(char if char.isprintable() else " " for char in str(label))
    return text if len(text) <= most else f"{text[: most - 1 - most // 3]}…{text[-(most // 3) :]}"


def text_width(text: str, size: float) -> float:
    """In points, in DejaVu Sans. PNG and PDF files use that font, and the fonts that an SVG names are no wider."""
    return size * sum(map(_advance, text))


@cache
def _advance(char: str) -> float:
    return 1.0 if east_asian_width(char) in "WF" else _font().getlength(char) / MEASURED_SIZE


@cache
def _font() -> ImageFont.FreeTypeFont:
    """matplotlib's copy, found without importing it."""
    package = find_spec("matplotlib")
    assert package is not None and package.origin is not None
    return ImageFont.truetype(Path(package.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf", MEASURED_SIZE)
