"""The noise that a gain is compared with."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import mlinc
from benchmarks.simulation.worlds import LOSS_SETTINGS, World
from mlinc.analysis.noise import MARGIN, Signs
from tests.support import codes, figure, frame, noisy, outer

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


@pytest.mark.parametrize("setting", LOSS_SETTINGS)
def test_planted_rank_is_selected_under_each_loss(setting):
    generator = np.random.default_rng(1)
    world = World.drawn("candelinc", replace(LOSS_SETTINGS[setting], subjects=12), generator)
    sample = world.sample(generator)
    result = world.fit(sample.array, "1..3", weights=sample.weights, solver={"starts": 2})
    assert list(frame(result, "selection").above_noise) == [True, True, False]
    assert figure(result, "rank") == 2


@pytest.mark.parametrize("loss", ["huber", "poisson"])
def test_wild_cells_alone_are_no_structure(loss):
    generator = np.random.default_rng(2)
    cells = generator.negative_binomial(2, 0.3, (12, 10, 8)).astype(float)
    if loss == "huber":
        cells = generator.standard_t(2, cells.shape)
    assert "no_structure" in codes(mlinc.fit(cells, "cp", "1..2", loss=loss, solver={"starts": 2}))


def test_single_rank_says_that_a_component_is_noise_and_still_converges():
    cube = noisy(outer(draw((20, 2)), draw((15, 2)), draw((12, 2))), 0.3)
    right, high = (mlinc.fit(cube, "cp", rank, solver={"starts": 5}) for rank in (2, 3))
    assert "noise_components" not in codes(right)
    assert "noise_components" in codes(high)
    assert high.converged


def test_weak_real_component_is_found_and_not_called_noise():
    generator = np.random.default_rng(3)
    for _ in range(3):
        factors = [np.linalg.qr(generator.standard_normal((levels, 2))).Q for levels in (30, 25, 20)]
        edge = np.sqrt([30, 25, 20]).sum()  # the size of the best fit to the noise is a little below this
        cube = outer(factors[0] * [200, 1.2 * edge], *factors[1:]) + generator.standard_normal((30, 25, 20))
        result = mlinc.fit(cube, "cp", 2)
        assert "noise_components" not in codes(result)
        assert abs(result.loadings["mode1"][:, 1] @ factors[0][:, 1]) > 0.85


@pytest.mark.parametrize("seed", range(3))
def test_a_component_that_takes_a_spike_is_not_selected_under_hubers_loss(seed):
    generator = np.random.default_rng(seed)
    scores, loadings = (np.linalg.qr(generator.standard_normal((levels, 2))).Q for levels in (40, 12))
    matrix = scores * [70, 50] @ loadings.T + generator.standard_normal((40, 12))
    matrix.flat[generator.choice(matrix.size, 8, replace=False)] += 25 * generator.choice([-1, 1], 8)
    result = mlinc.fit(matrix, "dcdd", "1..3", loss="huber", solver={"starts": 3, "max_iterations": 300})
    assert list(result.tables["selection"]["selected"]) == [False, True, False]
