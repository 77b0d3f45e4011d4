"""A job's figures as objects, so that tests can say what is in them."""

import json
from pathlib import Path

import numpy as np

from mlinc.job.source import load
from mlinc.pipeline import fit_job
from mlinc.report.contents import pictures_of
from mlinc.report.picture import Results
from tests.support import SAMPLES

VEGAN = json.loads((Path(__file__).parent / "r" / "ordination.json").read_text())
DUNE = {"data": {"path": str(SAMPLES / "dune.csv"), "modes": ["site", "species"]}, "rank": 2}
SITES = str(SAMPLES / "dune_sites.csv")


def draw(**job):
    """The result, and its pictures by name. Each is also laid out, and must come to finite numbers."""
    source = load({"solver": {"starts": 3}, **job})
    result = fit_job(source)
    with np.errstate(all="ignore"):
        sections = pictures_of(Results(result._findings, result.tables, source.job.output.colour))
        pictures = {picture.name: picture for pictures in sections.values() for picture in pictures}
        for picture in pictures.values():
            drawing = "".join(line for line in picture.svg.splitlines() if not line.startswith("<image"))
            assert "nan" not in drawing.replace("nant", "") and "inf " not in drawing, picture.name
    return result, pictures


def shapes(panel, kind, **style):
    """Without the lines that run from edge to edge."""
    own = [shape for shape in panel.shapes if isinstance(shape, kind) and not np.isinf(shape.points).any()]
    return [shape for shape in own if all(getattr(shape, name) == value for name, value in style.items())]


def tagged(panel):
    return {tag.text: tag.point for tag in panel.tags}


def signs_toward(own, other):
    return np.sign((np.asarray(own) * np.asarray(other)).sum(axis=0))
