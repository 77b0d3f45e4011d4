"""The report: one page that needs nothing but itself."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from importlib.resources import files
from itertools import islice
from typing import Any

import numpy as np
import yaml
from jinja2 import Environment, StrictUndefined

from mlinc.analysis.findings import Findings
from mlinc.job.source import Source
from mlinc.output import wording
from mlinc.table import Table

MOST_ROWS = 30
MOST_COLUMNS = 12

_TITLES = {
    "tests": "Tests of the terms",
    "comparison": "What the constraints cost",
    "comparison_components": "How alike the components are",
    "coefficients_": "Coefficients",
    "components": "Components",
    "split_half": "Split-half congruence",
    "alignment": "Congruence with the earlier result",
}


def report_files(
    findings: Findings, tables: Mapping[str, Table], sentences: Sequence[str], source: Source
) -> dict[str, bytes]:
    # Without a home folder matplotlib logs advice about its cache, which cron would send as mail.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    logging.getLogger("fontTools").setLevel(logging.ERROR)
    from mlinc.report import checks, cores, loadings, style

    wanted, made = source.job.output, {}
    with style.house_style(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # such as a glyph that the browser will have, though matplotlib's font lacks it
        sections = {
            "The solution": [
                *checks.scree_picture(findings),
                *loadings.loadings_pictures(findings),
                *cores.core_pictures(findings),
            ],
            "Checks": list(checks.check_pictures(findings, tables)),
        }
        for picture in (picture for pictures in sections.values() for picture in pictures if wanted.figures):
            made[f"figure_{picture.name}.{wanted.figures}"] = picture.saved(str(wanted.figures))
        if wanted.report:
            environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
            page = environment.from_string(files("mlinc.report").joinpath("report.html").read_text("utf-8")).render(
                name=source.name,
                shape=wording.shape_of(findings.problem),
                sentences=sentences,
                notices=findings.notices,
                sections=sections,
                tables=_shown_tables(tables),
                methods=wording.methods(findings, source.job),
                citation=findings.problem.model.citation,
                job=yaml.safe_dump(
                    {"model": None, "data": None} | source.job.model_dump(mode="json", exclude_defaults=True),
                    sort_keys=False,
                    allow_unicode=True,
                    default_flow_style=None,
                ),
            )
            made["report.html"] = page.encode(errors="replace")
    return made


def _shown_tables(tables: Mapping[str, Table]) -> list[dict[str, Any]]:
    shown = []
    for start, title in _TITLES.items():
        for name in (name for name in tables if name == start or (start.endswith("_") and name.startswith(start))):
            rows = [
                {key: wording.cell_text(value) for key, value in row.items()}
                for row in islice(tables[name].rows(), MOST_ROWS)
            ]
            columns = [key for key in tables[name].columns if {row[key] for row in rows} - {"", "all"}][:MOST_COLUMNS]
            numeric = {key for key in columns if not isinstance(tables[name][key][0], str | bool | np.bool_)}
            cut = len(tables[name]) > MOST_ROWS or len(tables[name].columns) > MOST_COLUMNS
            shown.append(
                {
                    "title": title,
                    "file": f"{name}.csv",
                    "columns": columns,
                    "numeric": numeric,
                    "rows": rows,
                    "cut": cut,
                }
            )
    return shown
