"""Helpers that share no code with mlinc, so that they can judge it."""

import csv
import itertools
import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from click.testing import CliRunner
from scipy.optimize import least_squares

from mlinc.cli.main import main

ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "sample_data"
SHARED = ROOT.parent / "shared"
MLINC = [sys.executable, "-m", "mlinc"]

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the shared reference data are not beside this checkout")


@dataclass
class Workspace:
    path: Path

    def write(self, name, content):
        path = self.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def wide(self, name, array, modes, labels=None):
        labels = labels or [[f"{mode}{n + 1}" for n in range(size)] for mode, size in zip(modes, array.shape)]
        with (self.path / name).open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow([*modes[:-1], *labels[-1]])
            for names, row in zip(itertools.product(*labels[:-1]), array.reshape(-1, array.shape[-1]).tolist()):
                writer.writerow([*names, *("" if cell != cell else cell for cell in row)])
        return {"path": name, "modes": list(modes)}

    def job(self, name="job", **keys):
        keys["output"] = {"report": False, **keys.get("output", {})}
        return self.write(f"{name}.yaml", yaml.safe_dump(keys, sort_keys=False)).name

    def mlinc(self, *arguments):
        return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)

    def process(self, *arguments, **options):
        return subprocess.run([*MLINC, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options)

    def run(self, name="job", **keys):
        outcome = self.mlinc("run", self.job(name, **keys))
        assert outcome.exit_code == 0, outcome.stderr
        return Results(self.path / "results" / name)

    def refusal(self, **keys):
        """The one message of a job that is refused, having written nothing."""
        return self.refusal_of(self.job(**keys))

    def refusal_of(self, job):
        outcome = self.mlinc("run", job)
        assert outcome.exit_code == 2, outcome.output
        assert len(outcome.stderr.splitlines()) == 1
        assert not (self.path / "results").exists()
        return outcome.stderr


@dataclass
class Results:
    path: Path

    def __getitem__(self, name):
        return pd.read_csv(self.path / f"{name}.csv")

    @property
    def fit(self):
        return self["fit"].iloc[0]

    @property
    def manifest(self):
        return json.loads((self.path / "run.json").read_text(encoding="utf-8"))

    def files(self, pattern="*.csv"):
        return {path.name: path.read_bytes() for path in sorted(self.path.glob(pattern))}

    def matrix(self, name):
        return self[name].iloc[:, 1:].to_numpy(float)

    def rebuilt(self, modes, paired=False):
        """The core times the loadings of each mode, from the CSV files alone."""
        owners = [*modes[:-1], modes[-2]] if paired else modes
        tables = [
            self[f"loadings_{mode}"].set_index(mode)
            if (self.path / f"loadings_{mode}.csv").exists()
            else pd.DataFrame(np.eye(len(levels := self[f"fit_{mode}"][mode])), columns=levels)
            for mode in owners
        ]
        cells, array = self["core"], np.zeros([table.shape[1] for table in tables])
        array[tuple(table.columns.get_indexer(cells[mode]) for mode, table in zip(modes, tables))] = cells["value"]
        for table in tables:
            array = np.tensordot(array, table.to_numpy(), (0, 1))
        return array


def outer(*factors):
    letters = "abcdefgh"[: len(factors)]
    return np.einsum(",".join(f"{letter}r" for letter in letters) + f"->{letters}", *factors)


def noisy(array, share, seed=0, symmetric=False):
    noise = np.random.default_rng(seed).standard_normal(array.shape)
    noise = noise + noise.mT if symmetric else noise
    return array + share * np.linalg.norm(array) / np.linalg.norm(noise) * noise


def gappy(array, share, seed=0, symmetric=False):
    lost = np.random.default_rng(seed).random(array.shape) < share
    return np.where(np.triu(lost, 1) | np.triu(lost, 1).mT if symmetric else lost, np.nan, array)


def distances(points):
    return np.linalg.norm(points[..., :, None, :] - points[..., None, :, :], axis=-1)


def congruence(one, other):
    """The lowest congruence, after each of `other`'s columns has found its match."""
    cosines = np.abs((one / np.linalg.norm(one, axis=0)).T @ (other / np.linalg.norm(other, axis=0)))
    return cosines.max(axis=0).min()


def outside(design, loadings):
    """How far the loadings stray from the design's span."""
    return np.abs(loadings - design @ np.linalg.lstsq(design, loadings)[0]).max()


def least_loss(residuals, *shapes, starts=8, first=None, nonnegative=None):
    """The least sum of squares that SciPy finds for `residuals(*matrices)`, in which NaN does not count."""
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    generator = np.random.default_rng(1)

    def flat(point):
        parts = (part.reshape(shape) for part, shape in zip(np.split(point, ends[:-1]), shapes))
        return np.nan_to_num(residuals(*parts)).ravel()

    points = [0.6 * generator.standard_normal(ends[-1]) for _ in range(starts)]
    points = points if first is None else [np.concatenate([np.ravel(part) for part in first])]
    bounded = np.repeat(np.arange(len(shapes)) == nonnegative, np.diff(ends, prepend=0))
    options = {"bounds": (np.where(bounded, 0, -np.inf), np.inf), "xtol": 1e-13, "ftol": 1e-13, "max_nfev": 150}
    return min(2 * least_squares(flat, np.where(bounded, abs(point), point), **options).cost for point in points)


def figure(result, name):
    return result.tables["fit"][name][0]


def codes(result):
    return [notice.code for notice in result.warnings]


def frame(result, name):
    return result.tables[name].to_pandas()


def assert_same_tables(one, other, tolerance=1e-8):
    """Two result folders agree, apart from how the solver got there."""
    assert one.files().keys() == other.files().keys()
    for name in (name.removesuffix(".csv") for name in one.files() if name not in ("starts.csv", "history.csv")):
        ours, theirs = (
            each[name].drop(columns=["iterations", "starts_at_best"], errors="ignore") for each in (one, other)
        )
        pd.testing.assert_frame_equal(ours, theirs, rtol=tolerance, atol=tolerance, check_dtype=False, obj=name)


def peaks(levels, centres, width):
    """Gaussian bands of length 1 along an axis from 0 to 1, a column for each centre."""
    bands = np.exp(-0.5 * ((np.linspace(0, 1, levels)[:, None] - centres) / width) ** 2)
    return bands / np.linalg.norm(bands, axis=0)


def spectra(seed, sizes, emission, excitation, shape=(15, 50, 20), widths=(0.12, 0.15)):
    """Overlapping fluorescence with noise of size 1, and its three loadings."""
    generator = np.random.default_rng(seed)
    amounts = generator.random((shape[0], len(sizes)))
    factors = amounts / np.linalg.norm(amounts, axis=0), *map(peaks, shape[1:], (emission, excitation), widths)
    return outer(factors[0] * sizes, *factors[1:]) + generator.standard_normal(shape), factors


FIVE_BANDS = [3e4, 1e4, 5e3, 2e3, 1e3], [0.3, 0.38, 0.5, 0.58, 0.7], [0.2, 0.35, 0.4, 0.55, 0.6]
