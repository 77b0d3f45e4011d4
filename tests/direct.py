"""Direct minimisation of any loss for small models, by SciPy alone. It shares no code with mlinc."""

from dataclasses import dataclass, field
from math import prod

import numpy as np
from scipy.optimize import least_squares
from scipy.special import xlogy

import mlinc


def unit(matrix):
    return matrix / np.linalg.norm(matrix, axis=0)


@dataclass
class Family:
    """`build` makes the model's array from parts of these `shapes`, and `core` its core for loadings of length 1."""

    model: str
    rank: object
    modes: str
    shapes: list
    build: object
    core: object = None
    options: dict = field(default_factory=dict)

    def parts(self, point):
        ends = np.cumsum([prod(shape) for shape in self.shapes])
        return [part.reshape(shape) for part, shape in zip(np.split(point, ends[:-1]), self.shapes)]

    def planted(self, generator):
        return [generator.random(shape) ** 2 + 0.1 for shape in self.shapes]

    def fit(self, array, **keys):
        keys["options"] = self.options | keys.get("options", {})
        keys["solver"] = {"starts": 6} | keys.get("solver", {})
        return mlinc.fit(array, self.model, keys.pop("rank", self.rank), modes=list(self.modes), **keys)

    def least(self, residuals, start, nonnegative=False, **options):
        """The least sum of squares of `residuals(model, parts)`, from the planted parts."""

        def flat(point):
            parts = self.parts(point)
            return np.concatenate([np.ravel(each) for each in residuals(self.build(*parts), parts)])

        point, bounds = np.concatenate([part.ravel() for part in start]), (0 if nonnegative else -np.inf, np.inf)
        return 2 * least_squares(flat, point, bounds=bounds, ftol=1e-12, xtol=1e-12, max_nfev=150, **options).cost


def _lengths(*matrices):
    return [np.linalg.norm(matrix, axis=0) for matrix in matrices]


def _cp(a, b, c):
    return np.einsum("ir,jr,kr->ijk", a, b, c)


def _tucker3(core, a, b, c):
    return np.einsum("pqr,ip,jq,kr->ijk", core, a, b, c)


def _tucker2(core, a, b):
    return np.einsum("pqk,ip,jq->ijk", core, a, b)


def _weighted_core(a, relations, weights):
    (sizes,) = _lengths(a)
    return relations * (weights * sizes)[:, :, None] * (weights * sizes)[:, None]


FAMILIES = {
    "cp": Family("candelinc", 2, "abc", [(6, 2), (5, 2), (4, 2)], _cp, lambda *f: np.prod(_lengths(*f), axis=0)),
    "matrix": Family(
        "candelinc", 2, "ab", [(8, 2), (7, 2)], lambda a, b: a @ b.T, lambda *f: np.prod(_lengths(*f), axis=0)
    ),
    "tuckals3": Family(
        "tuckals3", [2, 2, 2], "abc", [(2, 2, 2), (6, 2), (5, 2), (4, 2)], _tucker3,
        lambda core, *f: np.einsum("pqr,p,q,r->pqr", core, *_lengths(*f)),
    ),
    "tuckals2": Family(
        "tuckals2", {"a": 2, "b": 2}, "abc", [(2, 2, 3), (6, 2), (5, 2)], _tucker2,
        lambda core, *f: np.einsum("pqk,p,q->pqk", core, *_lengths(*f)),
    ),
    "dedicom": Family(
        "dedicom", 2, "sab", [(6, 2), (3, 2, 2)], lambda a, r: a @ r @ a.T,
        lambda a, r: r * np.outer(*_lengths(a, a)),
    ),
    "dedicom-weighted": Family(
        "dedicom", 2, "sab", [(6, 2), (2, 2), (4, 2)],
        lambda a, r, d: a @ (d[:, :, None] * r * d[:, None]) @ a.T, _weighted_core, {"slices": "weighted"},
    ),
    "dcdd": Family("dcdd", 2, "ab", [(8, 2), (7, 2)], lambda a, b: a @ b.T),
    "dcdd-symmetric": Family("dcdd", 2, "ab", [(9, 2)], lambda a: a @ a.T, options={"input": "scalar_products"}),
    "lincinds": Family(
        "lincinds", 2, "sab", [(4, 2), (6, 2)], lambda w, a: _cp(w**2, a, a),
        options={"input": "scalar_products", "normalize": False},
    ),
}  # fmt: skip


def drawn(name, noise=0.03, seed=0):
    """A family, its planted parts, and their array with noise of this share of its root mean square."""
    family, generator = FAMILIES[name], np.random.default_rng(seed)
    parts = family.planted(generator)
    signal = family.build(*parts)
    errors = symmetric_like(family, generator.standard_normal(signal.shape))
    return family, parts, signal + noise * np.sqrt((signal**2).mean()) * errors


def symmetric_like(family, array):
    return np.triu(array) + np.triu(array, 1).mT if "input" in family.options else array


def deviance_residuals(counts, means):
    return np.sign(counts - means) * np.sqrt(2 * (xlogy(counts, counts / means) - counts + means).clip(0))
