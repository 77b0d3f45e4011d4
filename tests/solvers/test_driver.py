"""The driver, on losses whose course is given."""

from functools import partial

import numpy as np
import pytest

from mlinc import progress
from mlinc.solvers.driver import Method, Screen, Settings, descend, search


class Sliding:
    """A point is a floor, the height above it, and the share of that height which each step leaves."""

    def __init__(self, points):
        self.point = points.astype(float)

    @property
    def loss(self):
        return self.point[:, 0] + self.point[:, 1]

    def step(self, slack=0):
        before = self.loss
        self.point = self.point * np.column_stack([np.ones(len(before)), self.point[:, 2], np.ones(len(before))])
        return before - self.loss

    def keep(self, starts):
        self.point = self.point[starts]


SLIDING = Method(Sliding, cells=1, size=10**6)
QUICK, CREEPING, OVERTAKING = [0.5, 0.1, 0.5], [0.508, 0.001, 0.9999], [0.45, 0.06, 0.999]


def test_race_stops_only_the_run_that_cannot_catch_up():
    run = partial(descend, SLIDING, tolerance=1e-10, iterations=3000, racing=True)
    assert run(np.array([QUICK, CREEPING]))[1].iterations < 200
    assert run(np.array([QUICK, OVERTAKING]))[1].loss == pytest.approx(0.45 + 0.06 * 0.999**3000)
    assert run(np.array([CREEPING]))[0].iterations == 3000


@pytest.mark.parametrize(("floor", "best"), [(0.3, 0.3), (0.499, 0.5)])
def test_leap_replaces_the_best_run_only_if_it_leaves_all_rivals_behind(floor, best):
    def leap(run):
        return descend(SLIDING, np.array([[floor, 0.1, 0.5]]), 1e-8, 30)[0]

    found = search(SLIDING, np.array([QUICK, CREEPING]), Settings(), Screen(SLIDING, leap=leap))
    assert found.best.loss == pytest.approx(best)
    assert found.runs[1].refined == (best == 0.5)


def test_progress_of_a_single_start_follows_its_steps():
    shares = []
    with progress.listening(lambda task, done, total: shares.append(done / total)):
        descend(SLIDING, np.array([[0.5, 0.5, 0.9]]), 1e-10, 5000)
    assert shares == sorted(shares)
    assert np.abs(shares - np.linspace(0, 1, len(shares))).max() < 0.25
