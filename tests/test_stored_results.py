"""Result folders that a release wrote. They are never regenerated: a new format adds a folder."""

import shutil

import numpy as np
import pytest

import mlinc
from tests.support import ROOT, SAMPLES, Results

STORED = ROOT / "tests" / "stored"
every_format = pytest.mark.parametrize("folder", sorted(STORED.glob("format*")), ids=lambda folder: folder.name)


@every_format
def test_stored_result_still_predicts(folder):
    table = mlinc.predict(folder, SAMPLES / "dune_sites.csv", "site").to_pandas()
    np.testing.assert_allclose(table.iloc[:, 1:], Results(folder).matrix("loadings_site"), atol=1e-12)
    scored = mlinc.predict(folder, SAMPLES / "dune.csv", "species", data=True).to_pandas()
    np.testing.assert_allclose(scored.iloc[:, 1:], Results(folder).matrix("loadings_species"), atol=1e-12)


@every_format
def test_stored_job_keeps_its_files_and_columns_and_can_align_and_replace(folder, here):
    shutil.copytree(folder, "out")
    outcome = here.mlinc("run", STORED / "job.yaml", "--output", "out", "--set", f"align_to={here.path / 'out'}")
    assert outcome.exit_code == 0
    before, after = Results(folder), Results(here.path / "out")
    assert after["alignment"].congruence.min() == pytest.approx(1)
    for name in (name.removesuffix(".csv") for name in before.files()):
        assert set(before[name].columns) <= set(after[name].columns)
