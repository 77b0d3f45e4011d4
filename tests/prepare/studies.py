"""A job's study, prepared but not fitted."""

from pathlib import Path

import numpy as np

from mlinc.job.source import load
from mlinc.pipeline import check_job

CUBE = np.random.default_rng(0).random((6, 5, 4)) + 0.1
MODES = ["sample", "em", "ex"]
LABELS = [["blank", "s1", "s2", "s3", "s4", "s5"], ["300", "310", "320", "330", "340"], ["280", "300", "320", "340"]]
EM, EX = np.array(LABELS[1], float)[:, None], np.array(LABELS[2], float)


def cube_job(here, *steps, array=CUBE, **keys):
    data = here.wide("data.csv", array, MODES, LABELS)
    return {"model": "parafac", "data": data, "rank": 1, "preprocess": list(steps), **keys}


def inputs_of(here, **job):
    return check_job(load(Path(here.job(**job))))


def study_of(here, *steps, **keys):
    return inputs_of(here, **cube_job(here, *steps, **keys)).study


def prepared(here, *steps, **keys):
    return study_of(here, *steps, **keys).problem.data


def warnings_of(here, *steps, **keys):
    return {notice.code: notice.message for notice in inputs_of(here, **cube_job(here, *steps, **keys)).notices}


def scaled(array, axis):
    others = tuple(other for other in range(array.ndim) if other != axis)
    return array / np.sqrt(np.nanmean(array**2, others, keepdims=True))
