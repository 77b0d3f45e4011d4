"""`init` writes a job that runs and makes sense."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import yaml
from hypothesis import given
from hypothesis import strategies as st

import mlinc
from mlinc.errors import InputError
from mlinc.scaffold import first_job
from mlinc.scaffold.roles import Column, roles_of
from tests.support import SHARED, needs_shared

ITEMS = ["q1", "q2", "q3", "q4", "q5"]


def answers(rows, seed=0, top=5):
    return dict(zip(ITEMS, np.random.default_rng(seed).integers(1, top + 1, (5, rows))))


def crossed(**levels):
    return pd.DataFrame(product(*levels.values()), columns=list(levels))


def drafted(path, model=None):
    """The job, and the shape of the array that it fits."""
    job = yaml.safe_load(first_job(str(path), model))
    result = mlinc.run(job | {"solver": {"starts": 1, "max_iterations": 5}}, write=False)
    return job, tuple(map(len, result.labels.values()))


def of_frame(frame, **options):
    frame.to_csv("x.csv", **{"index": False} | options)
    job, shape = drafted("x.csv")
    return {key: value for key, value in job["data"].items() if key != "path"}, shape


@pytest.mark.parametrize("sex", [["f", "m", "m"] * 10, [1, 2, 2] * 10])
@pytest.mark.parametrize("ids", [range(1, 31), [f"p{n}" for n in range(30)], np.arange(30) * 7 % 30 + 100])
def test_a_questionnaire_is_a_matrix(here, ids, sex):
    data, shape = of_frame(pd.DataFrame({"id": ids, "sex": sex, **answers(30)}))
    assert (data, shape) == ({"modes": ["id", "column"], "ignore": ["sex"]}, (30, 5))


def test_what_the_identifier_determines_is_an_attribute(here):
    frame = crossed(child=range(1, 9), months=[3, 6, 12])
    frame.insert(0, "arm", np.where(frame.child % 2, "a", "b"))
    frame.insert(2, "born", frame.child % 3 + 2.5)
    data, shape = of_frame(frame.assign(**answers(24), town=frame.child // 4))
    assert (data, shape) == ({"modes": ["child", "months", "column"], "ignore": ["arm", "born", "town"]}, (8, 3, 5))


def test_repeated_rows_call_for_duplicates(here):
    frame = crossed(judge=[1, 2, 3, 4], wine=list("abc"), again=[1, 2]).drop(columns="again").assign(**answers(24))
    assert of_frame(frame) == ({"modes": ["judge", "wine", "column"], "duplicates": "mean"}, (4, 3, 5))


@given(st.integers(0, 10**6), st.integers(2, 9), st.integers(0, 2), st.integers(1, 3))
def test_a_measurement_never_becomes_a_mode(seed, top, factors, repeats):
    design = crossed(a=range(5), b=range(4), again=range(repeats))
    keys = [Column(name, design[name].to_numpy(float), False) for name in "ab"[:factors]]
    items = [Column(name, values.astype(float), True) for name, values in answers(len(design), seed, top).items()]
    roles = roles_of([*keys, *items])
    assert roles.measurements == items
    assert roles.keys == keys or (factors == 1 and repeats > 1)  # five classes are not averaged


def test_no_labels_and_no_header(here):
    frame = pd.DataFrame(answers(12))
    assert of_frame(frame) == ({"modes": ["row", "column"], "labels": False}, (12, 5))
    assert of_frame(frame / 4, header=False) == (
        {"header": False, "modes": ["row", "column"], "labels": False},
        (12, 5),
    )
    named = (frame / 4).set_axis([f"s{n}" for n in range(12)])
    assert of_frame(named, header=False, index=True) == ({"header": False, "modes": ["row", "column"]}, (12, 5))


@pytest.mark.parametrize("row_numbers", [False, True])
def test_a_list_of_counts_is_long_with_zeros(here, row_numbers):
    frame = crossed(site=list("abcdef"), species=list("uvwxy")).assign(count=answers(30)["q1"] - 1).query("count > 0")
    data, shape = of_frame(frame, index=row_numbers)
    assert (data, shape) == ({"modes": ["site", "species"], "value": "count", "absent": "zero"}, (6, 5))


def test_numbers_in_any_order_are_labels_if_they_are_crossed(here):
    frame = crossed(girl=range(20), age=[4, 5, 6, 8]).assign(**answers(80)).sample(frac=0.8, random_state=0)
    assert of_frame(frame)[0] == {"modes": ["girl", "age", "column"]}


def test_rows_are_not_averaged_within_a_few_classes(here):
    data, shape = of_frame(pd.DataFrame({"sex": ["f", "m"] * 15, **answers(30)}))
    assert (data["ignore"], shape) == (["sex"], (30, 5))


def test_a_header_of_wavelengths_over_a_square(here):
    here.write("x.csv", "nm,250,260,270\n300.5,1,2,3\n301,2,5,4\n301.5,3,1,9\n302,1,1,4\n")
    assert drafted("x.csv")[1] == (4, 3)


@pytest.mark.parametrize("nodes", [30, 1100])
def test_a_list_of_edges_is_a_square_table(here, nodes):
    edges = pd.DataFrame([(f"n{n}", f"n{n + step}") for n in range(nodes - 2) for step in (1, 2)], columns=["a", "b"])
    edges.assign(ties=answers(len(edges))["q1"]).to_csv("x.csv", index=False)
    job, shape = drafted("x.csv")
    assert (job["model"], job["data"]["absent"], shape) == ("dedicom", "zero", (nodes, nodes))


def test_a_pair_goes_last(here):
    frame = crossed(origin=list("abcd"), destination=list("abcd"), year=[2001, 2002]).assign(flow=np.arange(32) % 7)
    assert of_frame(frame)[0]["modes"] == ["year", "origin", "destination"]


def test_totals_are_left_out(here):
    frame = pd.DataFrame(answers(8, top=40), list("stuvwxyz")).assign(Total=lambda own: own.sum(axis=1))
    frame.loc["Total"] = frame.sum()
    assert of_frame(frame, index=True)[1] == (8, 5)


@pytest.mark.parametrize(("cell", "message"), [("<0.05", "below_limit"), ("#DIV/0!", "error"), ("4,x", "not a number")])
def test_a_faulty_measurement_is_refused_not_ignored(here, cell, message):
    frame = pd.DataFrame({"site": list("stuvwxyz"), **answers(8)}).astype(object)
    frame.loc[3, "q2"] = cell
    with pytest.raises(InputError, match=message):
        of_frame(frame)


def test_labelled_answers_in_a_stata_file_are_measurements(here):
    scale = dict(enumerate(["never", "seldom", "sometimes", "often", "always"], 1))
    frame = pd.DataFrame({"id": range(101, 131), "sex": [1, 2] * 15, **answers(30)})
    frame.to_stata("x.dta", write_index=False, value_labels={"sex": {1: "f", 2: "m"}} | dict.fromkeys(ITEMS, scale))
    job, shape = drafted("x.dta")
    assert (job["data"]["columns"], shape) == (ITEMS, (30, 5))


def test_a_matlab_file_gets_its_variable_and_its_wavelengths(here):
    struct = {
        "X": np.random.default_rng(0).random((3, 7, 6)),
        "Em": 300 + np.arange(7),
        "Ex": 250 + np.arange(6),
        "y": [3, 1, 2],
    }
    scipy.io.savemat("x.mat", {"DS": struct})
    job, _ = drafted("x.mat")
    assert (job["model"], job["data"]["variable"]) == ("candelinc", "DS.X")
    assert job["data"]["labels"] == {"mode2": "DS.Em", "mode3": "DS.Ex"}


def test_of_several_arrays_the_largest_is_named_and_the_others_are_told(here):
    np.savez("x.npz", small=np.eye(3, 4), large=np.eye(4, 5))
    assert "variable: large  # the largest; correct it if you mean 'small'" in first_job("x.npz")


@pytest.mark.parametrize("kind", ["dissimilarities", "similarities"])
def test_a_triangle_without_its_diagonal_is_judged_by_its_geometry(here, kind):
    points = np.random.default_rng(0).random((9, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    cells = np.where(np.tri(9, k=-1), distances if kind == "dissimilarities" else 1.5 - distances, np.nan)
    pd.DataFrame(cells, list("abcdefghi"), list("abcdefghi")).to_csv("x.csv")
    assert drafted("x.csv")[0]["options"] == {"input": kind}


@needs_shared
@pytest.mark.parametrize(
    ("name", "model", "shape"),
    [
        ("data/girls.csv", "tuckals3", (30, 12, 8)),
        ("data/mobility_weighted.csv", "dedicom", (3, 9, 9)),
        ("data/as_shipped/helm.rda", "lincinds", (16, 10, 10)),
        ("data/as_shipped/aqualog_sample4.dat", "candelinc", (250, 113)),
        ("cases/files/stacked/stack_tri.txt", "lincinds", (3, 4, 4)),
        ("cases/files/two-header-rows/multi.xlsx", "tuckals3", (5, 2, 3)),
        ("cases/files/spreadsheet-habits/pivot.xlsx", "tuckals3", (3, 3, 3)),
        ("cases/files/totals/meansd.csv", "candelinc", (5, 4)),
    ],
)
def test_files_as_people_have_them(name, model, shape):
    job, found = drafted(SHARED / name)
    assert (job["model"], found) == (model, shape)


@pytest.mark.parametrize(
    "columns", [["conc", "marker", "day", "subject"], ["subject", "day", "marker", "conc", "unit", "sd"]]
)
def test_a_long_table_s_value_may_stand_first_or_before_its_spread(here, columns):
    frame = crossed(subject=list("pqrst"), day=[0, 7, 14], marker=list("wxyz"))
    frame[["conc", "sd"]] = np.random.default_rng(0).random((60, 2)).round(3)
    data, shape = of_frame(frame.assign(unit=frame.marker.map(dict(zip("wxyz", "ggll"))))[columns])
    assert (data["value"], sorted(shape)) == ("conc", [3, 4, 5])


@pytest.mark.parametrize("title", ["", "# slice {}"])
def test_bare_matrices_one_below_the_other(here, title):
    with Path("x.txt").open("w") as file:
        for number, matrix in enumerate(np.random.default_rng(0).random((3, 6, 4))):
            print(title.format(number), file=file)
            np.savetxt(file, matrix)
    assert drafted("x.txt")[1] == (3, 6, 4)


def test_a_column_beside_two_header_rows_is_an_attribute(here):
    rows = np.random.default_rng(0).random((6, 7)).round(3).tolist()
    body = "".join(f"p{n}," + ",".join(map(str, row)) + "\n" for n, row in enumerate(rows))
    job, shape = drafted(here.write("x.csv", ",,d1,,,d2,,\nproduct,fat,a,b,c,a,b,c\n" + body))
    assert (job["data"]["ignore"], shape) == (["fat"], (6, 2, 3))
