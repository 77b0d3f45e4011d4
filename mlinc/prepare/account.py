"""What the steps did: for `mlinc check`, for run.json and for a methods paragraph."""

from typing import Any

from mlinc.prepare.history import History


def steps_in_words(history: History) -> list[str]:
    """Sentences for a methods paragraph, to follow one about the array."""
    done = [deed.words for deed in history.deeds]
    joint = "; then " if any("," in words for words in done) else ", then "
    return [f"It was {joint.join(done)}."] if done else []


def steps_in_lines(history: History) -> list[str]:
    """A line per step, for the console."""
    return [f"{deed.step}: {deed.words}." for deed in history.deeds]


def steps_as_records(history: History) -> list[dict[str, Any]]:
    """A mapping per step, with every label that went and the number of cells masked or filled."""
    return [{"step": deed.step, "did": deed.words, **deed.facts} for deed in history.deeds]
