import numpy as np
import pytest

import mlinc
from tests.support import frame, outer

GENERATOR = np.random.default_rng(0)
FACTORS = [GENERATOR.random((size, 2)) * [3, 1] for size in (7, 6, 5)]
FACTORS[0] *= np.geomspace(1, 100, 7)[:, None]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("steps", [[], [{"scale": "a"}], [{"scale": ["a", "b"]}, {"drop": {"a": [7]}}]])
def test_amounts_are_each_component_s_peak_in_the_data_s_units(steps, sign):
    result = mlinc.fit(sign * outer(*FACTORS), "parafac", 2, modes="abc", preprocess=steps)
    kept = FACTORS[0][: len(result.labels["a"])]
    parts = np.einsum("ir,jr,kr->ijkr", kept, *FACTORS[1:])
    for mode, others in ("a", (1, 2)), ("c", (0, 1)):
        found = frame(result, f"amounts_{mode}").iloc[:, 1:].to_numpy()
        np.testing.assert_allclose(found[:, np.argsort(-sign * found.sum(0))], sign * parts.max(others), rtol=1e-6)


def test_amounts_of_a_rotated_matrix():
    result = mlinc.fit(outer(*FACTORS[:2]), "parafac", 2, modes="ab", rotate={"method": "varimax", "mode": "b"})
    parts = result.loadings["a"][:, :, None] * (result.core @ result.loadings["b"].T)
    np.testing.assert_allclose(np.abs(frame(result, "amounts_a").iloc[:, 1:]), np.abs(parts).max(axis=2))


def test_models_whose_components_mix_have_none():
    assert not [name for name in mlinc.fit(outer(*FACTORS), "tucker3", [2, 2, 2]).tables if "amounts" in name]
