"""The arrays that are timed. All are seeded."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mlinc.algebra.products import Array, rebuild

SHARED = Path(__file__).parents[2] / "shared"


def columns(generator: np.random.Generator, levels: int, rank: int, cosine: float = 0.0) -> Array:
    """Unit columns with the same cosine between any two."""
    directions = generator.standard_normal((levels, rank))
    if levels < rank:
        return directions / np.linalg.norm(directions, axis=0)
    return np.linalg.qr(directions).Q @ np.linalg.cholesky(cosine + (1 - cosine) * np.eye(rank)).T


def with_noise(generator: np.random.Generator, signal: Array, share: float, *, symmetric: bool = False) -> Array:
    """Add noise whose norm is `share` of the signal's."""
    noise = generator.standard_normal(signal.shape)
    noise = noise + noise.mT if symmetric else noise
    noise *= share * np.linalg.norm(signal) / np.linalg.norm(noise)
    noise += signal
    return noise


def cp(shape: Sequence[int], rank: int, cosine: float, noise: float, missing: float = 0.0) -> Array:
    generator = np.random.default_rng(0)
    signal = rebuild(np.ones(rank), [columns(generator, levels, rank, cosine) for levels in shape])
    array = with_noise(generator, signal, noise)
    return np.where(generator.random(shape) < missing, np.nan, array) if missing else array


def scalar_products(subjects: int, stimuli: int, rank: int) -> Array:
    generator = np.random.default_rng(0)
    points = columns(generator, stimuli, rank)
    return with_noise(
        generator, rebuild(np.ones(rank), [generator.random((subjects, rank)), points, points]), 0.3, symmetric=True
    )


def relations(levels: int, rank: int) -> Array:
    generator = np.random.default_rng(0)
    types = columns(generator, levels, rank, 0.3)
    return with_noise(generator, types @ generator.standard_normal((rank, rank)) @ types.T, 0.3)


def table_with_designs(rows: int, variables: int, dimensions: int) -> tuple[Array, list[Array]]:
    """Each dimension has its own ten-column design on the variables, and the designs are correlated."""
    generator = np.random.default_rng(0)
    common = generator.standard_normal((variables, 10))
    designs = [generator.standard_normal((variables, 10)) + 0.7 * common for _ in range(dimensions)]
    loadings = np.column_stack([design @ generator.standard_normal(10) for design in designs])
    return with_noise(generator, generator.standard_normal((rows, dimensions)) @ loadings.T, 0.3), designs


def shared(name: str) -> Array:
    """Raises FileNotFoundError where the shared data are absent."""
    table = pd.read_csv(SHARED / "data" / name, index_col=[0, 1])
    return table.to_numpy(float).reshape(table.index.get_level_values(0).nunique(), -1, table.shape[1]).copy()


def kinetic() -> Array:
    from tensorly.datasets import load_kinetic

    data = load_kinetic()
    return np.ascontiguousarray(np.where(data.missing_values_position, np.nan, data.tensor))


def indian_pines() -> Array:
    from tensorly.datasets import load_indian_pines

    image = np.array(load_indian_pines().tensor, float, order="C")
    return image - image.mean(axis=(0, 1))
