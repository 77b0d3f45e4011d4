"""`make simulate`: do selection, intervals and the permutation test keep their promises on planted data?"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import mlinc
from benchmarks.arrays import with_noise
from benchmarks.measure import chosen, header, row
from mlinc.algebra.products import Array
from mlinc.algebra.streamed import Mapper
from mlinc.algebra.subspaces import lengths, polar
from mlinc.workers import open_workers, replicates

SUBJECTS = 40
NOISE = 0.2  # its norm, as a share of the signal's
FAMILIES = {  # with the levels of the mode `a`, whose loadings are judged
    "candelinc": 16,
    "lincinds": 16,
    "tuckals3": 16,
    "dedicom": 16,
    "dedicom, one table": 16,
    "dedicom, one larger table": 40,
    "dcdd": 16,
}


@dataclass(frozen=True)
class World:
    """Fixed loadings for `a` and any further mode, from which subjects (`s`) are drawn."""

    family: str
    rank: int
    design: Array
    loadings: Array
    others: Array
    core: Array

    @classmethod
    def drawn(cls, family: str, rank: int, generator: np.random.Generator) -> "World":
        draw = generator.standard_normal
        design = draw((FAMILIES[family], 6))
        loadings = design @ draw((6, rank))
        core = draw((rank,) * 3) if family == "tuckals3" else np.eye(rank) + 0.3 * draw((rank, rank))
        return cls(family, rank, design, loadings / lengths(loadings), draw((10, rank)), core)

    @property
    def modes(self) -> str:
        if "table" in self.family:
            return "ab"
        return "sa" if self.family == "dcdd" else "sab"

    def sample(self, generator: np.random.Generator, subjects: int = SUBJECTS, noise: float = NOISE) -> Array:
        scores, a = generator.standard_normal((subjects, self.rank)), self.loadings
        signals: dict[str, Callable[[], Array]] = {
            "candelinc": lambda: np.einsum("sr,ar,br->sab", scores, a, self.others),
            "lincinds": lambda: np.einsum("sr,ar,br->sab", generator.random(scores.shape) + 0.1, a, a),
            "tuckals3": lambda: np.einsum("pqr,sp,aq,br->sab", self.core, scores, a, self.others, optimize=True),
            "dedicom": lambda: a @ (self.core + 0.5 * generator.standard_normal((subjects, *self.core.shape))) @ a.T,
            "dcdd": lambda: scores @ a.T,
        }
        signal = signals[self.family]() if "s" in self.modes else a @ self.core @ a.T
        return with_noise(generator, signal, noise, symmetric=self.family == "lincinds")

    def fit(self, array: Array, rank: int | str, **keys: Any) -> mlinc.Result:
        options = {"input": "scalar_products", "normalize": False} if self.family == "lincinds" else {}
        ranks = [rank] * 3 if self.family == "tuckals3" else rank
        return mlinc.fit(array, self.family.split(",")[0], ranks, modes=self.modes, options=options, **keys)

    def matched(self, estimate: Array) -> Array:
        """The true loadings, in the freedom that the model leaves turned toward the estimate."""
        if self.family in ("candelinc", "lincinds"):
            cosines = self.loadings.T @ estimate
            order = np.abs(cosines).argmax(axis=0)
            return np.asarray(self.loadings[:, order] * np.sign(cosines[order, range(self.rank)]))
        basis = np.linalg.qr(self.loadings).Q
        return np.asarray(basis @ polar(basis.T @ estimate))


def selects_planted(family: str, number: int) -> list[float]:
    generator = np.random.default_rng([1, number])
    world = World.drawn(family, 2 + number % 2, generator)
    result = world.fit(
        world.sample(generator), "1..4" if family == "tuckals3" else "1..5", solver={"starts": 3, "max_iterations": 300}
    )
    return [all(matrix.shape[1] == world.rank for matrix in result.loadings.values())]


def covers(family: str, number: int) -> list[float]:
    """The share of the true loadings, and of the true coefficients, inside their intervals."""
    generator = np.random.default_rng([2, number])
    world = World.drawn(family, 2, generator)
    array, bootstrap = world.sample(generator), {"mode": "s" if "s" in world.modes else None, "samples": 100}
    shares = []
    for name, constraints in ("bootstrap_a", {}), ("intervals_coefficients_a", {"a": {"design": world.design}}):
        result = world.fit(array, 2, constraints=constraints, analysis={"bootstrap": bootstrap}, solver={"starts": 3})
        truth = world.matched(result.loadings["a"])
        truth = (np.linalg.lstsq(world.design, truth)[0] if constraints else truth).ravel()
        shares.append(float(np.mean((result.tables[name]["lower"] <= truth) & (truth <= result.tables[name]["upper"]))))
    return shares


def rejects_null(family: str, number: int) -> list[float]:
    generator = np.random.default_rng([3, number])
    world = World.drawn(family, 2, generator)
    unrelated = {"a": {"design": generator.standard_normal((FAMILIES[family], 4))}}
    result = world.fit(
        world.sample(generator, 8), 2, constraints=unrelated, analysis={"permutations": 19}, solver={"starts": 1}
    )
    return [result.tables["comparison"]["p_value"][0] <= 0.05]


def rates(trial: Callable[[str, int], list[float]], family: str, count: int, mapper: Mapper | None = None) -> Array:
    return np.asarray(100 * np.mean(list(replicates("", partial(trial, family), count, mapper)), axis=0))


def main(words: list[str]) -> None:
    header("Family", "Planted rank selected", "Loadings covered", "Coefficients covered", "True nulls rejected")
    with open_workers(2) as mapper:
        for family in (family for family in FAMILIES if chosen(family, words)):
            trials = (selects_planted, 100), (covers, 100), (rejects_null, 600)
            row(family, *(f"{rate:.1f}%" for trial, count in trials for rate in rates(trial, family, count, mapper)))


if __name__ == "__main__":
    main(sys.argv[1:])
