import pytest

from mlinc.workers import batches, open_workers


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
