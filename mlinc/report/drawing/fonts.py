"""Fonts for PNG and PDF. Unlike a browser, matplotlib does not look for one that has a label's letters."""

from functools import cache

MAIN = "DejaVu Sans"  # it comes with matplotlib, and has Latin, Greek and Cyrillic


def fonts_for(text: str) -> tuple[list[str], set[str]]:
    """The families that between them have the text's characters, and the characters that no installed font has."""
    from matplotlib.font_manager import fontManager

    families, lacking = [MAIN], {letter for letter in text if letter.isprintable()} - _letters(MAIN)
    for family in sorted(fontManager.get_font_names()):
        if not lacking:
            break
        # matplotlib's Last Resort font has every character, but as a box.
        if not family.startswith("Last Resort") and lacking & _letters(family):
            families.append(family)
            lacking -= _letters(family)
    return families, lacking


@cache
def _letters(family: str) -> frozenset[str]:
    from matplotlib.font_manager import FontProperties, findfont, get_font

    try:
        font = get_font(findfont(FontProperties(family=[family]), fallback_to_default=False))
    except (OSError, RuntimeError, ValueError):  # a font that is gone, or that cannot be scaled
        return frozenset()
    return frozenset(map(chr, font.get_charmap()))
