import json
import os
import subprocess
import sys

import pytest

from mlinc.algebra.threads import BLAS_VARIABLES, allowed_cores

SCIPY_COMES_LATE = """
import json, os, sys
from threadpoolctl import threadpool_info
from mlinc.algebra.threads import steady_threads
def threads():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]
with steady_threads():
    pass
before, environment = threads(), dict(os.environ)
if sys.argv[1] == "between":
    import scipy.linalg
with steady_threads():
    import scipy.linalg
    during = threads()
print(json.dumps([before, during, threads(), environment == os.environ]))
"""


@pytest.mark.parametrize("when", ["between", "during"])
def test_blas_that_is_loaded_late_is_held_to_one_thread_and_then_released(when):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    output = subprocess.check_output([sys.executable, "-c", SCIPY_COMES_LATE, when], env=environment)
    before, during, after, environment_is_restored = json.loads(output)
    assert set(during) == {1}
    assert set(after) == set(before)
    assert environment_is_restored


@pytest.mark.parametrize(
    ("cores", "variables"),
    [({3}, {}), ({0, 1}, {"OMP_NUM_THREADS": "1,4"}), ({0, 1}, {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "x"})],
)
def test_affinity_and_thread_variables_limit_the_cores(monkeypatch, cores, variables):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: cores, raising=False)
    for name in "OMP_NUM_THREADS", *BLAS_VARIABLES:
        monkeypatch.setenv(name, variables.get(name, ""))
    assert allowed_cores() == 1
