"""The report: one page that needs nothing but itself."""

from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import yaml
from jinja2 import Environment, StrictUndefined

from mlinc.analysis.findings import Findings
from mlinc.errors import Notice, quoted
from mlinc.job.source import Source
from mlinc.output import wording
from mlinc.output.account import account
from mlinc.prepare.account import steps_in_lines
from mlinc.report.contents import pictures_of
from mlinc.report.drawing.painting import unpainted
from mlinc.report.picture import Picture, Results
from mlinc.report.tables import shown_tables
from mlinc.table import Table


def report_files(
    findings: Findings,
    tables: Mapping[str, Table],
    sentences: Sequence[str],
    source: Source,
    detected: Mapping[str, Mapping[str, Any]],
) -> dict[str, bytes]:
    """report.html and the figures' own files, as far as the job wants them. `detected` is that of run.json."""
    wanted, problem, made = source.job.output, findings.problem, {}
    sections = pictures_of(Results(findings, tables, wanted.colour))
    if kind := wanted.figures:
        made = {f"figure_{each.name}.{kind}": each.saved(kind) for pictures in sections.values() for each in pictures}
    if kind in ("png", "pdf"):
        findings.notices += _font_notices([each for pictures in sections.values() for each in pictures])
    if wanted.report:
        environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
        page = environment.from_string(files("mlinc.report").joinpath("report.html").read_text("utf-8")).render(
            name=source.name,
            shape=wording.shape_of(problem),
            sentences=sentences,
            notices=findings.notices,
            sections=sections,
            tables=shown_tables(tables, problem.data.modes),
            accounts={"What was read": account(detected), "What each step did": steps_in_lines(problem.target.history)},
            methods=wording.methods(findings, source.job),
            citation=problem.model.citation,
            job=_job_text(source),
        )
        made["report.html"] = page.encode(errors="replace")
    return made


def _font_notices(pictures: Sequence[Picture]) -> list[Notice]:
    if not (lacking := sorted({letter for picture in pictures for letter in unpainted(picture.sheet)})):
        return []
    message = f"No font that matplotlib finds has {quoted(lacking, 5)}, so the saved figures show boxes there."
    return [Notice("no_font", f"{message} Use `output.figures: svg`, whose viewer chooses the font.")]


def _job_text(source: Source) -> str:
    job = {"model": None, "data": None} | source.job.model_dump(mode="json", exclude_defaults=True)
    return yaml.safe_dump(job, sort_keys=False, allow_unicode=True, default_flow_style=None)
