"""The commands. Each imports what it needs when it runs, so that help and completion are quick."""

import io
import json
import os
import signal
import sys
from pathlib import Path
from typing import Any

import click

from mlinc.cli.messages import say_error
from mlinc.errors import explain
from mlinc.version import __version__

JOBS = click.argument("jobs", nargs=-1, required=True, metavar="JOB...", type=click.Path(readable=False))
SETTINGS = click.option("--set", "settings", multiple=True, metavar="KEY=VALUE", help="Override a key of the job.")


class Commands(click.Group):
    """Turns every failure into one message and an exit code."""

    def main(self, *args: Any, **options: Any) -> Any:
        for stream in sys.stdout, sys.stderr:
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        return super().main(*args, **options)

    def invoke(self, ctx: click.Context) -> Any:
        previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
        try:
            return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except KeyboardInterrupt:
            say_error("interrupted. Every result folder is whole.")
            sys.exit(130)
        except Exception as error:
            code, message = explain(error)
            say_error(message)
            sys.exit(code)
        finally:
            signal.signal(signal.SIGTERM, previous)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="mlinc")
def main() -> None:
    """Fit constrained multilinear models: CANDELINC, LINCINDS, TUCKALS, DEDICOM and DCDD.

    \b
    Examples:
      mlinc example lincinds_kinship    copy an example with its data
      mlinc init ratings.csv > job.yaml write a first job for your own data
      mlinc run job.yaml                fit it, and write results/job/

    \b
    Shell completion (or zsh_source, fish_source):
      eval "$(_MLINC_COMPLETE=bash_source mlinc)"
    """


@main.command()
@JOBS
@click.option(
    "--output", "-o", type=click.Path(path_type=Path), help="The result folder; for several jobs, their parent."
)
@SETTINGS
@click.option(
    "--jobs",
    "-j",
    "processes",
    type=click.IntRange(1, 1024),
    metavar="N",
    help="Use N processes. Without it, long resampling spreads over the cores by itself.",
)
@click.option("--scheduler", metavar="ADDRESS", help="Use a running Dask scheduler, or 'local' to start one.")
@click.option("--if-changed", is_flag=True, help="Skip a job whose results are whole and up to date.")
@click.option("--strict", is_flag=True, help="Exit 3 if a fit did not converge or is degenerate.")
@click.option("--summary", type=click.Path(dir_okay=False, path_type=Path), help="Write one CSV row per job.")
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON per job.")
@click.option("--quiet", "-q", is_flag=True, help="Print only what makes the exit code other than 0.")
def run(jobs: tuple[str, ...], **flags: Any) -> None:
    """Fit each job and write its result folder.

    A JOB is a file, a folder of jobs or a glob.

    \b
    Examples:
      mlinc run job.yaml
      mlinc run job.yaml --set rank=1..5 --output sweep
      mlinc run jobs/ --jobs 4 --if-changed --quiet --summary all.csv

    \b
    Exit codes: 0 done; 1 the system failed; 2 the command, job or data is wrong;
    3 --strict found a flaw; 4 another run holds the result folder.
    """
    from mlinc import batch
    from mlinc.algebra.threads import allowed_cores
    from mlinc.cli.console import progress_bar, show_outcome
    from mlinc.progress import Pace
    from mlinc.workers import open_workers

    paths, several = batch.find_jobs(jobs)
    cores = 1 if flags["processes"] or flags["scheduler"] else allowed_cores()
    options = batch.Options(
        flags["output"], flags["settings"], flags["if_changed"], flags["strict"], flags["summary"], cores
    )
    if flags["summary"]:
        batch.check_summary(flags["summary"])
    outcomes = []
    with open_workers(flags["processes"] or 1, flags["scheduler"]) as mapper:
        pending = batch.run_batch(paths, several, options, mapper)
        whole = Pace("Jobs")
        for done in range(len(paths)):
            whole.advance(done, len(paths))
            with progress_bar(whole if len(paths) > 1 else None, hidden=flags["quiet"]):
                outcomes.append(next(pending))
            show_outcome(outcomes[-1], as_json=flags["as_json"], quiet=flags["quiet"], several=several)
    if flags["summary"]:
        batch.write_summary(outcomes, flags["summary"])
    sys.exit(batch.worst([outcome.exit_code for outcome in outcomes]))


@main.command()
@JOBS
@SETTINGS
def check(jobs: tuple[str, ...], settings: tuple[str, ...]) -> None:
    """Read each job with its data and designs, and fit nothing.

    \b
    Example:
      mlinc check job.yaml
    """
    from mlinc import batch
    from mlinc.cli.console import show_inputs
    from mlinc.job.source import load
    from mlinc.pipeline import check_job

    codes = [0]
    for path in batch.find_jobs(jobs)[0]:
        try:
            source = load(path, settings)
            show_inputs(source.document.name, check_job(source))
        except Exception as error:
            code, message = explain(error)
            say_error(message)
            codes.append(code)
    sys.exit(batch.worst(codes))


@main.command()
@click.argument("data", type=click.Path(readable=False))
@click.option("--model", help="The model to use, in place of the one that the data suggest.")
def init(data: str, model: str | None) -> None:
    """Print a commented job for a data file.

    \b
    Examples:
      mlinc init ratings.xlsx > job.yaml
      mlinc init ratings.csv --model candelinc > job.yaml
    """
    from mlinc.scaffold import first_job

    click.echo(first_job(data, model).encode(errors="backslashreplace"), nl=False)


def _example_names(ctx: click.Context, parameter: click.Parameter, start: str) -> list[str]:
    from mlinc.examples import questions

    return [name for name in questions() if name.startswith(start)]


@main.command()
@click.argument("name", required=False, shell_complete=_example_names)
@click.argument("folder", metavar="[DIR]", default=".", type=click.Path(path_type=Path))
def example(name: str | None, folder: Path) -> None:
    """List the examples, or copy one with its data.

    \b
    Example:
      mlinc example tuckals3_pyrifos demo && mlinc run demo
    """
    from mlinc.examples import copy_example, questions

    if name is None:
        click.echo("\n".join(f"{each:26}{question}" for each, question in questions().items()))
    else:
        click.echo(f"Copied. Now run: mlinc run {os.fspath(copy_example(name, folder))}")


@main.command()
@click.argument("results", type=click.Path(path_type=Path))
@click.argument("new", type=click.Path(path_type=Path))
@click.option("--mode", required=True, help="The mode that the new levels belong to.")
@click.option("--data", is_flag=True, help="NEW holds the levels' data, laid out as the fit's were.")
@click.option("--set", "settings", multiple=True, metavar="KEY=VALUE", help="Say how NEW is written, as in decimal=,")
def predict(results: Path, new: Path, mode: str, data: bool, settings: tuple[str, ...]) -> None:
    """Print, as CSV, the loadings of new levels from their attributes.

    \b
    Examples:
      mlinc predict results/job new_sites.csv --mode site
      mlinc predict results/job new_ratings.csv --mode subject --data
    """
    from mlinc import prediction
    from mlinc.output.csv_files import csv_bytes

    reading = {
        key.removeprefix("new.").removeprefix("data."): value for key, _, value in (s.partition("=") for s in settings)
    }
    click.echo(csv_bytes(prediction.predict(results, new, mode, data=data, reading=reading)), nl=False)


@main.command()
def schema() -> None:
    """Print the job file's JSON Schema, for editors.

    \b
    Example:
      mlinc schema > mlinc.schema.json
    """
    from mlinc.scaffold import json_schema

    click.echo(json.dumps(json_schema(), indent=2))
