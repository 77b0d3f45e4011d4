"""Errors and warnings, one line each on stderr."""

import os
import re

import click

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: object) -> str:
    """Users' text cannot move the cursor or change colours."""
    return _CONTROLS.sub(lambda control: ascii(control[0])[1:-1], str(text))


def _say(kind: str, colour: str, message: str) -> None:
    prefix = f"{kind}:" if os.environ.get("NO_COLOR") else click.style(f"{kind}:", fg=colour, bold=True)
    click.echo(f"{prefix} {printable(message)}", err=True)


def say_error(message: str) -> None:
    _say("error", "red", message)


def say_warning(message: str) -> None:
    _say("warning", "yellow", message)
