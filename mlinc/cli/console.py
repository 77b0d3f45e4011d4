"""Summaries and progress. All text from a job or its data is shown as text, never as markup."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING

import click

from mlinc import progress
from mlinc.batch import Outcome
from mlinc.cli.messages import printable, say_error, say_warning
from mlinc.inputs import Inputs
from mlinc.job.source import shown
from mlinc.output.account import account
from mlinc.output.wording import cell_text, constraint_text
from mlinc.prepare.account import steps_in_lines
from mlinc.table import Table

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table as Grid

MOST_ROWS = 15
GAP = 3  # characters between columns

_HEADINGS = {"cv_error_percent": "held-out error %"}
_HIDDEN = {"on_hull", "converged", "cv_standard_error", "cv_mean_error_percent", "splits"}
_FIRST_TO_GO = "compared_with", "fitted_in_full", "scree_ratio", "parameters", "noise_gain_percent", "gain_percent"


@cache
def _console() -> "Console":
    from rich.console import Console

    return Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 120)


def _line(text: str, style: str = "") -> None:
    _console().print(printable(text), style=style, soft_wrap=True)


@contextmanager
def progress_bar(batch: progress.Pace | None, *, hidden: bool) -> Iterator[None]:
    """On a terminal, show a line for the step under way, below one for the whole `batch`."""
    if hidden or not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.live import Live

    step = progress.Pace("Starting")

    def listen(task: str, done: float, total: int | None) -> None:
        nonlocal step
        if task != step.task or done < step.done:
            step = progress.Pace(task)
        step.advance(done, total)

    def draw() -> "Grid":
        return _bars([batch, step] if batch else [step])

    console = Console(stderr=True, markup=False, emoji=False, highlight=False)
    with Live(console=console, get_renderable=draw, transient=True, refresh_per_second=10), progress.listening(listen):
        yield


def _bars(paces: list[progress.Pace]) -> "Grid":
    from rich.progress_bar import ProgressBar
    from rich.table import Table as Grid

    grid = Grid.grid(padding=(0, 1))
    for pace in paces:
        left, total = pace.seconds_left(), pace.total or 1
        done = f"{pace.done / total:.0%}" if isinstance(pace.done, float) else f"{pace.done:,}/{total:,}"
        grid.add_row(
            printable(pace.task),
            ProgressBar(pace.total, pace.done, width=20),
            done if pace.total else "",
            str(timedelta(seconds=int(pace.clock() - pace.started))),
            f"about {timedelta(seconds=ceil(left))} left" if left else "",
        )
    return grid


def show_outcome(outcome: Outcome, *, as_json: bool, quiet: bool, several: bool) -> None:
    if as_json:
        click.echo(json.dumps(outcome.record()))
    elif not quiet and outcome.output:
        _summary(outcome, shown(Path(outcome.output)), several)
    for notice in outcome.warnings if outcome.exit_code or not quiet else ():
        say_warning(f"{outcome.job}: {notice}")
    if outcome.error:
        say_error(outcome.error)


def _summary(outcome: Outcome, folder: str, several: bool) -> None:
    if outcome.status == "skipped":
        click.echo(printable(f"{outcome.job}: unchanged, so skipped. Results: {folder}"))
    elif several:
        click.echo(printable(f"{outcome.job}: {outcome.sentences[0]} Results: {folder}"))
    else:
        _line(outcome.sentences[0], "bold")
        for sentence in outcome.sentences[1:]:
            _line(sentence)
        for table in outcome.tables.values():
            _table(table)
        fit = outcome.fit
        steps = f"{'Converged' if fit['converged'] else 'Stopped'} after {fit['iterations']} iterations"
        _line(
            f"{steps}; {fit['starts_at_best']} of {fit['starts']} starts agree."
            if fit["iterations"]
            else "Solved directly."
        )
        _line(f"Results: {folder}", "green")


def _table(table: Table) -> None:
    from rich import box
    from rich.table import Table as Grid

    rows = list(table.rows())
    if len(rows) > MOST_ROWS and "on_hull" in table.columns:
        rows = [row for row in rows if row["on_hull"] or row["selected"]]
    names = [name for name in table.columns if name not in _HIDDEN and not name.startswith("rank_")]
    names = [name for name in names if {cell_text(row[name]) for row in rows} - {"", "all", "no"}]
    caption = f"and {len(rows) - MOST_ROWS} more rows" if len(rows) > MOST_ROWS else None
    grid, rows = Grid(box=box.SIMPLE_HEAD, caption=caption), rows[:MOST_ROWS]
    cells = {name: [printable(cell_text(row[name], no="")) for row in rows] for name in names}
    words = {name for name in names if any(isinstance(row[name], str) for row in rows)}
    # Text may be folded, but a number that is would be misread. So columns go until the rest have room.
    widths = {name: max(map(len, [*_heading(name).split(), *([] if name in words else cells[name])])) for name in names}
    for name in [*_FIRST_TO_GO, *reversed(names[1:])]:
        if sum(widths.values()) + GAP * len(widths) + 1 > _console().width:
            widths.pop(name, None)
    cramped = sum(max(map(len, [_heading(name), *cells[name]])) + GAP for name in widths) + 1 > _console().width
    for name, width in widths.items():
        if name in words:
            grid.add_column(_heading(name), overflow="fold")
        else:
            grid.add_column(_heading(name), justify="right", width=width if cramped else None)
    for row in zip(*(cells[name] for name in widths)):
        grid.add_row(*row)
    _console().print(grid)


def _heading(name: str) -> str:
    return _HEADINGS.get(name, name.replace("_percent", " %").replace("_", " "))


def show_inputs(job: str, inputs: Inputs) -> None:
    problem, raw = inputs.study.problem, inputs.study.raw
    ranks = f"rank {problem.rank_text}" if len(inputs.candidates) == 1 else f"{len(inputs.candidates)} ranks"
    _line(f"{job} is ready: {problem.model.name}, {ranks}.", "bold")
    data = problem.data
    firsts = [", ".join([*labels[:3], "..."] if len(labels) > 3 else labels) for labels in data.labels]
    _table(Table({"mode": data.modes, "levels": data.shape, "labels": firsts}))
    kept = (
        ""
        if raw.in_memory
        else " The array is streamed."
        if hasattr(raw.cells, "blocks")
        else " The array is kept sparse."
    )
    _line(f"Missing cells: {raw.missing:,} of {raw.cells.size:,}.{kept}")
    for line in steps_in_lines(problem.target.history):
        _line(line)
    for dimension in problem.dimensions:
        for axis, constraint in dimension.constraints.items():
            rank = f" (design rank {problem.room(axis, dimension)})" if constraint.linear else ""
            owner = f" in {dimension.name}" if dimension.name else ""
            _line(f"{data.modes[axis]}{owner} is constrained {constraint_text(constraint)}{rank}.")
    for paragraph in account(inputs.detected):
        _line(paragraph)
    for notice in inputs.notices:
        say_warning(f"{job}: {notice}")
