"""Every cell of the docs' table of what combines with what."""

import numpy as np
import pandas as pd
import pytest

import mlinc
from tests.support import ROOT, outer

generator = np.random.default_rng(0)
PROFILES = np.array([[1, 2, 4, 5, 6, 8.0], [1, 1, 2, 5, 9, 10.0]]).T
CUBE = outer(1 + generator.random((4, 2)), PROFILES, PROFILES[::-1]) * (1 + 0.05 * generator.random((4, 6, 6)))
SYMMETRIC = {"array": CUBE + CUBE.mT, "options": {"input": "scalar_products"}}
WITH_GAPS = np.where(np.arange(CUBE.size).reshape(CUBE.shape) % 17 == 3, np.nan, CUBE)
ATTRIBUTES = pd.DataFrame({"x": np.arange(6.0), "z": [0, 1, 0, 1, 1, 0.0]})

# What each heading of the table adds to a job. `mode` holds the constraints on mode b.
FEATURES = {
    "candelinc": {},
    "tuckals3": {"model": "tuckals3", "rank": [1, 1, 1]},
    "dedicom": {"model": "dedicom"},
    "lincinds": {"model": "lincinds", **SYMMETRIC},
    "idioscal": {"model": "idioscal", **SYMMETRIC},
    "dcdd": {"model": "dcdd", "array": CUBE[0], "modes": ["b", "c"]},
    "parafac2": {"model": "parafac2"},
    "a design": {"mode": {"design": np.vander(np.arange(6.0), 3)}},
    "missing cells": {"array": WITH_GAPS},
    "Condition()": {"mode": {"attributes": ATTRIBUTES, "formula": "x + Condition(z)"}},
    "center": {"preprocess": [{"center": "a"}]},
    "orthogonal": {"mode": {"orthogonal": True}},
    "weights": {"weights": True},
    "loss: huber": {"loss": "huber"},
    "loss: poisson": {"loss": "poisson"},
    "ridge": {"ridge": 0.01},
    "nonnegative": {"nonnegative": True},
    "unimodal": {"mode": {"unimodal": True}},
    "monotone": {"mode": {"monotone": "increasing"}},
}


def table_cells():
    section = (ROOT / "docs" / "losses.md").read_text(encoding="utf-8").split("## What combines with what")[1]
    lines = next(block for block in section.split("\n\n") if block.startswith("|")).splitlines()
    header, _, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines)
    return [(row[0], column, cell) for row in rows for column, cell in zip(header[1:], row[1:], strict=True)]


def fit(one, other):
    one, other = FEATURES[one], FEATURES[other]
    job = {"array": CUBE, "model": "candelinc", "rank": 1, "modes": ["a", "b", "c"], **one, **other}
    job.pop("mode", None)
    if constraint := one.get("mode", {}) | other.get("mode", {}):
        job["constraints"] = {"b": constraint}
    if "weights" in job:
        job["weights"] = 1 + np.indices(job["array"].shape).sum(axis=0) % 3
    return mlinc.fit(**job, solver={"starts": 2, "tolerance": 1e-6})


@pytest.mark.parametrize(("row", "column", "cell"), table_cells())
def test_cell(row, column, cell):
    if cell == "no":
        with pytest.raises(mlinc.InputError, match=row.removeprefix("loss: ")):
            fit(row, column)
        return
    result = fit(row, column)
    assert 0 < result.tables["fit"]["fit_percent"][0] <= 100
    assert result.converged
    loadings = result.loadings["b"].reshape(-1, 6)
    if {"nonnegative", "loss: poisson"} & {row, column}:
        assert min(loadings.min(), result.core.min()) >= 0
    if row == "monotone":
        assert np.diff(loadings).min() > -1e-9
    if column == "a design":
        assert np.diff(loadings, 3) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"options": {"bias": "row"}, "nonnegative": True}, "nonnegative cannot go with options.bias: row"),
        ({"options": {"bias": "both"}, "loss": "poisson"}, "loss: poisson cannot go with options.bias"),
        ({"options": {"bias": "adjusted_row"}, "loss": "huber"}, "loss: huber cannot go with options.bias"),
        ({"options": {"skew_weight": 2}, "loss": "huber"}, "loss: huber cannot go with options.skew_weight"),
        ({"options": {"skew_weight": 2}, "loss": "poisson"}, "loss: poisson cannot go with options.skew_weight"),
        ({"model": "dcdd", "options": {"input": "covariances"}, "weights": CUBE[0]}, "weights cannot go with options"),
        ({"model": "dcdd", "options": {"metrics": {"row": np.eye(6) + 1}}, "loss": "huber"}, "the full metric"),
        (
            {"model": "dcdd", "options": {"input": "similarities", "additive_constant": True}, "loss": "huber"},
            "loss: huber cannot go with options.additive_constant",
        ),
        (
            {"preprocess": [{"profile_distances": {"between": "row", "over": "column"}}], "weights": CUBE[0]},
            "weights cannot go with preprocess.0.profile_distances",
        ),
        ({"array": CUBE[0] - 9, "loss": "poisson"}, "the cell of row '1', column '[1-6]' is negative"),
    ],
)
def test_options_that_rule_out_more(keys, words):
    with pytest.raises(mlinc.InputError, match=words):
        mlinc.fit(**{"array": CUBE[0], "model": "dedicom", "rank": 1, **keys})
