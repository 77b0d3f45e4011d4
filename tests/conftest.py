import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "2")

import pytest
from hypothesis import HealthCheck, settings

from tests.support import Workspace

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.register_profile("thorough", settings.get_profile("quick"), derandomize=False, max_examples=5000)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working directory, with helpers to write files and run commands in it."""
    monkeypatch.chdir(tmp_path)
    return Workspace(tmp_path)
