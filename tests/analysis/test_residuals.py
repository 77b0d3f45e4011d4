"""What the model has left."""

import numpy as np

import mlinc
from tests.support import frame

draw = np.random.default_rng(8).standard_normal


def test_residual_components_continue_the_svd():
    table = draw((15, 8))
    result, (left, values, right) = (
        mlinc.fit(table, "dcdd", 2, analysis={"residual_components": 2}),
        np.linalg.svd(table),
    )
    np.testing.assert_allclose(frame(result, "residual_components")["size"], np.tile(values[2:4], 2))
    rows, columns = (frame(result, f"residual_loadings_{mode}").iloc[:, 1:].to_numpy() for mode in ("row", "column"))
    np.testing.assert_allclose(rows @ columns.T, left[:, 2:4] @ right[2:4], atol=1e-10)
