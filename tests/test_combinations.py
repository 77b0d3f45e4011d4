"""Options drawn at random: a job either works throughout or is refused."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import mlinc
from tests.support import distances, gappy, noisy, outer


def drawn_job(generator):
    def pick(*choices):
        return choices[generator.integers(len(choices))]

    def sometimes(**keys):
        return {key: value for key, value in keys.items() if generator.random() < 0.25}

    model, size = pick("cp", "cp", "indscal", "tucker", "tucker2", "tucker1", "dedicom", "dcdd", "dcdd"), pick(3, 6, 9)
    points, options = generator.random((size, 2)) + 0.1, {}
    array, modes = (
        noisy(outer(generator.random((pick(1, 5, 7), 2)), points, generator.random((size, 2))), pick(0, 0.2)),
        "sab",
    )
    kind = pick("table", "counts", "dissimilarities", "scalar_products", "covariances") if model == "dcdd" else ""
    if model == "indscal" or kind == "dissimilarities":
        array = distances(
            points * generator.random((len(array), 1, 2)) + 0.05 * generator.random((len(array), size, 2))
        )
    if kind in ("scalar_products", "covariances"):
        array = array @ array.mT
    if model == "dcdd" or (model in ("cp", "dedicom") and pick(True, False)):
        array, modes = np.abs(array[0]), "ab"
    if model == "dedicom":
        biases = "row", "column", "both", "adjusted_row", "adjusted_both"
        options = sometimes(
            diagonal="ignore", skew_weight=pick(0, 2, "balanced"), bias=pick(*biases), slices="weighted"
        )
    elif model == "indscal":
        options = sometimes(normalize=False, approximate=True)
    elif model == "dcdd":
        metric = pick(generator.random((size, 1)), np.eye(size) + points @ points.T)
        options = {"input": kind} | sometimes(metrics={"a": metric})
    symmetric = model == "indscal" or kind in ("dissimilarities", "scalar_products", "covariances")
    own = modes[: len(modes) - (symmetric or model == "dedicom")]

    def constraints():
        found = {}
        for mode in (mode for mode in own if generator.random() < 0.4):
            levels = array.shape[modes.index(mode)]
            design = np.column_stack([np.ones(levels), generator.standard_normal((levels, pick(1, 2, 3)))])
            found[mode] = pick({"design": design}, {"orthogonal_to": design[:, -1:]}, {"formula": f"poly({mode}, 2)"})
            found[mode] = (sometimes(nonnegative=True, orthogonal=True) if model == "cp" else {}) | pick(
                found[mode], found[mode], {}
            )
        return found

    keys = {
        "modes": modes,
        "options": options,
        "constraints": constraints(),
        "solver": {"starts": 2, "max_iterations": 60},
    }
    if model.startswith("tucker"):
        keys["rank"] = dict.fromkeys(
            {"tucker": "sab", "tucker2": pick("ab", "sa"), "tucker1": "a"}[model], pick(1, 2, "1..2")
        )
    elif model != "dedicom" and generator.random() < 0.4:
        keys["dimensions"] = {name: {"rank": pick(1, 1, 2, "full"), "constraints": constraints()} for name in "xy"}
        keys |= (
            sometimes(across={"mode": "a", "equations": [{"x": {"1": 1, "2": -1}, "y": {"3": 1}}]})
            if model == "dcdd"
            else {}
        )
    else:
        keys["rank"] = pick(1, 2, 3, "1..3")
    keys |= sometimes(rotate=pick("varimax", "oblimin", "simplicity", "diagonal"))
    keys |= {} if symmetric or kind else sometimes(preprocess=[{"center": pick(*modes)}, {"scale": pick(*modes)}])
    bootstrap = {"mode": pick(None, *own), "samples": 4}
    keys["analysis"] = sometimes(
        bootstrap=bootstrap, split_half={"mode": own[0], "splits": 1}, cross_validate=3, residual_components=1
    )
    keys["analysis"] |= {"compare": True, **sometimes(permutations=2)} if keys["constraints"] else {}
    return gappy(array, pick(0, 0, 0.1), int(generator.integers(99)), symmetric), model, keys


@settings(max_examples=5 * settings.default.max_examples)
@given(st.integers(0, 10**9))
def test_job_works_or_is_refused(seed):
    array, model, keys = drawn_job(np.random.default_rng(seed))
    try:
        result = mlinc.fit(array, model, output={"residuals": True}, **keys)
    except mlinc.InputError:
        return
    fit = next(result.tables["fit"].rows())
    assert result.summary()
    assert -1e-9 <= result.fit_percent <= 100 or not result.converged
    levels = result.tables["fit_a"]
    np.testing.assert_allclose(sum(levels["ss_residual"]), fit["ss_residual"], rtol=1e-5, atol=1e-9 * fit["ss_total"])
    for name, table in result.tables.items():
        if name.startswith(("loadings", "core", "coefficients", "components", "bootstrap", "starts", "history")):
            assert np.isfinite(table.to_pandas().select_dtypes("number")).all(axis=None), name
