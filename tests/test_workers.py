import os
import pickle
import signal
import time
from functools import partial
from multiprocessing import active_children
from pathlib import Path

import numpy as np
import pytest

import mlinc
from mlinc import progress, spare
from mlinc.progress import Pace
from mlinc.workers import batches, open_workers, replicates
from tests.support import SAMPLES, Results

PLENTY = 10**12
RIVER = {
    "model": "cp",
    "data": {"path": str(SAMPLES / "meaudret.csv"), "modes": ["season", "site", "variable"]},
    "rank": 2,
    "analysis": {"bootstrap": {"mode": "variable", "samples": 12}},
}


def with_its_range(numbers):
    return [(number, numbers.start, numbers.stop) for number in numbers]


@pytest.mark.parametrize("mapper", [None, map])
def test_batches_are_cut_by_their_size_alone(mapper):
    expected = [(0, 0, 2), (1, 0, 2), (2, 2, 4), (3, 2, 4), (4, 4, 5)]
    assert list(batches("Testing", with_its_range, 5, 2, mapper)) == expected
    assert list(batches("Testing", with_its_range, 0, 2, mapper)) == []


def test_batches_run_in_other_processes():
    with open_workers(2) as mapper:
        assert list(batches("Testing", list, 7, 3, mapper)) == list(range(7))


def test_ctrl_c_does_not_reach_a_worker_that_is_still_loading():
    def interrupted():
        yield -1
        for worker in active_children():
            os.kill(worker.pid, signal.SIGINT)
        yield -2

    with open_workers(2) as mapper:
        assert list(mapper(abs, interrupted())) == [1, 2]


@pytest.fixture
def helpers(monkeypatch):
    """Any work seems worth a helper. The list collects those that are started."""
    started, attend = [], spare._Team._attend
    eager = {"TRIAL_SECONDS": 0, "SECONDS_PER_HELPER": 1e-12, "SHARE_SECONDS": 0, "THREADED": 1e9, "CROWDED": 0}
    for name, value in eager.items():
        monkeypatch.setattr(spare, name, value)

    def noting(team, helper, *rest):
        started.append(helper)
        attend(team, helper, *rest)

    monkeypatch.setattr(spare._Team, "_attend", noting)
    return started


def taking_turns(parent, sign, in_helper, number):
    """The parent stays in replicate 1 until a helper has begun one."""
    if os.getpid() != parent:
        Path(sign).touch()
        in_helper()
    deadline = time.monotonic() + 60
    while number == 1 and not Path(sign).exists() and time.monotonic() < deadline:
        time.sleep(0.01)
    return number, os.getpid()


@pytest.mark.parametrize(
    ("in_helper", "processes"), [(partial(print, "noise"), 2), (partial(os._exit, 1), 1), (partial(int, "x"), 1)]
)
def test_helper_shares_the_work_and_its_failure_costs_nothing(helpers, tmp_path, in_helper, processes):
    with spare.allowed(2, PLENTY):
        work = partial(taking_turns, os.getpid(), tmp_path / "sign", in_helper)
        numbers, workers = zip(*replicates("Testing", work, 9, None))
    assert (tmp_path / "sign").exists()
    assert (numbers, len(set(workers))) == (tuple(range(9)), processes)
    assert [helper.poll() is not None for helper in helpers] == [True]


def test_first_error_is_raised_and_ends_the_helpers(helpers):
    with pytest.raises(KeyError, match="3"), spare.allowed(2, PLENTY):
        list(replicates("Testing", {0: 0, 1: 1, 2: 2}.__getitem__, 9, None))
    assert [helper.poll() is not None for helper in helpers] == [True]


@pytest.mark.parametrize(
    ("cores", "memory", "work"), [(1, PLENTY, str), (2, 10**8, str), (2, PLENTY, lambda n: str(n))]
)
def test_no_helper_without_a_core_or_memory_or_for_work_that_cannot_move(helpers, cores, memory, work):
    with spare.allowed(cores, memory):
        assert list(replicates("Testing", work, 5, None)) == list("01234")
    assert not helpers


@pytest.mark.parametrize(("name", "value"), [("SECONDS_PER_HELPER", 1000), ("THREADED", 0), ("CROWDED", 1000)])
def test_no_helper_for_short_work_or_when_the_cores_are_in_use(helpers, monkeypatch, name, value):
    monkeypatch.setattr(spare, name, value)
    with spare.allowed(2, PLENTY):
        assert list(replicates("Testing", str, 5, None)) == list("01234")
    assert not helpers


@pytest.mark.parametrize("cut", [np.s_[::2], np.s_[::-1, 1], np.s_[:, ::-2, 1:], np.s_[1:, :2]])
def test_views_travel_with_their_strides(cut):
    view = np.arange(60.0).reshape(3, 4, 5).T[cut]
    for array in view, np.broadcast_to(view, (2, *view.shape)):
        copy = pickle.loads(spare._pickled(array))
        assert (copy.strides, copy.tolist()) == (array.strides, array.tolist())


def test_only_the_command_without_jobs_uses_helpers_and_they_change_no_byte(here, helpers, monkeypatch):
    monkeypatch.setattr("mlinc.algebra.threads.allowed_cores", lambda: 2)
    job, results = here.job(**RIVER), spare._Team.results
    mlinc.run(job, output="python")
    assert here.mlinc("run", job, "-o", "one", "--jobs", 1).exit_code == 0
    assert not helpers

    def after_the_helper(team):
        with team.changed:
            assert team.changed.wait_for(lambda: len(team.finished) == len(team.items), timeout=60)
        return results(team)

    monkeypatch.setattr(spare._Team, "results", after_the_helper)
    assert here.mlinc("run", job, "-o", "helped").exit_code == 0
    assert helpers
    assert Results(here.path / "helped").files() == Results(here.path / "one").files()


def test_time_left_follows_the_mean_speed():
    now = [100.0]
    pace = Pace("Testing", lambda: now[0])
    assert pace.seconds_left() is None
    now[0] = 110
    pace.advance(2, 10)
    assert pace.seconds_left() == 40
    now[0] = 113
    pace.advance(2, 10)
    assert pace.seconds_left() == 37
    now[0] = 151
    assert pace.seconds_left() is None


def test_progress_counts_permutations_and_not_their_batches():
    generator, reports = np.random.default_rng(0), []
    constraints = {"row": {"design": generator.standard_normal((200, 3))}}
    with progress.listening(lambda *report: reports.append(report)):
        mlinc.fit(generator.random((200, 30)), "cp", 1, constraints=constraints, analysis={"permutations": 9999})
    counts = [(done, total) for task, done, total in reports if task == "Testing row"]
    assert {total for _, total in counts} == {10_000}  # with the observed order
    assert 5000 < counts[-1][0] < 9999
