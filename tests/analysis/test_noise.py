"""The noise that a gain is compared with."""

import numpy as np
import pytest
from scipy import sparse

import mlinc
from mlinc.analysis.noise import MARGIN, Signs
from tests.support import figure, frame, noisy, outer

draw = np.random.default_rng(8).standard_normal


def test_limit_on_a_gaussian_matrix_is_just_beyond_the_edge_of_its_spectrum():
    table = frame(mlinc.fit(draw((300, 120)), "cp", "1..2"), "selection")
    edge = 100 * (300**0.5 + 120**0.5) ** 2 / (300 * 120)  # Marchenko and Pastur
    assert edge < table.noise_gain_percent[0] / MARGIN < 1.15 * edge


def test_signs_do_not_depend_on_the_blocks_and_mirror_a_pair():
    generator = np.random.default_rng(0)
    keys = generator.integers(64, size=(2, 9))
    signs = Signs([keys[0], keys[1], keys[1]], generator.choice([-1, 1], 64), paired=True)
    whole = signs.of_block((slice(None),) * 3)
    np.testing.assert_array_equal(whole, whole.mT)
    np.testing.assert_array_equal(signs.of_block((slice(2, 5), slice(4, 9), slice(None))), whole[2:5, 4:9])


def test_streamed_array_gets_the_evidence_of_one_in_memory(tmp_path):
    np.save(tmp_path / "x.npy", noisy(outer(draw((60, 2)), draw((40, 2)), draw((30, 2))), 1.0))
    job = {"model": "cp", "data": {"path": str(tmp_path / "x.npy"), "modes": ["a", "b", "c"]}, "rank": "1..3"}
    held, streamed = (mlinc.run(job | {"solver": solver}, write=False) for solver in ({}, {"memory_limit": "600kB"}))
    assert streamed._findings.problem.data.cells.streamed
    assert figure(held, "rank") == figure(streamed, "rank") == 2
    limits = [frame(result, "selection").noise_gain_percent for result in (held, streamed)]
    np.testing.assert_allclose(*limits, rtol=0.01)


@pytest.mark.parametrize(("inside", "rank"), [(0.3, 3), (0.01, 1)])
def test_groups_in_a_sparse_table_are_counted(inside, rank):
    group = np.arange(300) % 3
    links = np.random.default_rng(0).random((300, 300)) < np.where(group[:, None] == group, inside, 0.01)
    result = mlinc.fit(sparse.coo_array(links * 1.0), "dedicom", "1..4", solver={"starts": 2, "memory_limit": "600kB"})
    assert result._findings.problem.data.cells.sparse
    assert figure(result, "rank") == rank
