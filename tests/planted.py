"""One planted solution per model, each with a design on the mode `a`."""

from dataclasses import dataclass, field

import numpy as np

import mlinc
from tests.support import outer


@dataclass
class Planted:
    model: str
    array: np.ndarray
    modes: list
    rank: object
    truth: np.ndarray  # the loadings of mode `a`
    design: np.ndarray
    options: dict = field(default_factory=dict)
    unique: bool = False  # whether the columns are fixed, and not just their span
    paired: bool = False
    symmetric: bool = False

    def fit(self, array=None, constrained=True, **keys):
        if constrained:
            keys["constraints"] = {"a": {"design": self.design}}
        keys = {"modes": self.modes, "options": self.options, "rank": self.rank, **keys}
        return mlinc.fit(self.array if array is None else array, self.model, **keys)

    def job(self, here, array=None, **keys):
        array = self.array if array is None else array
        labels = [[f"{mode}{n + 1}" for n in range(size)] for mode, size in zip(self.modes, array.shape)]
        labels[-1] = labels[-2] if self.paired else labels[-1]
        here.wide("design.csv", self.design, ["a", "x"])
        data, constraints = here.wide("data.csv", array, self.modes, labels), {"a": {"design": "design.csv"}}
        return {
            "model": self.model,
            "data": data,
            "rank": self.rank,
            "constraints": constraints,
            "options": self.options,
        } | keys


def _all():
    generator = np.random.default_rng(7)
    draw = generator.standard_normal
    design = draw((12, 5))
    a = design @ draw((5, 2))
    b, c, d = draw((9, 2)), draw((8, 2)), draw((4, 2))
    weights, relations = 0.2 + generator.random((8, 2)), np.array([[3.0, 1.5], [-0.5, 2.0]])
    tucker = np.einsum("pqr,ip,jq,kr->ijk", draw((2, 3, 2)), a, draw((9, 3)), c)
    cases = {
        "candelinc-2": ("candelinc", outer(a, b), "ab", 2, {}),
        "candelinc-3": ("candelinc", outer(a, b, c), "abc", 2, {"unique": True}),
        "candelinc-4": ("candelinc", outer(a, b, c, d), "abcd", 2, {"unique": True}),
        "lincinds": ("lincinds", outer(weights, a, a), "sab", 2, {"unique": True, "symmetric": True}),
        "tuckals3": ("tuckals3", tucker, "abc", {"a": 2, "b": 3, "c": 2}, {}),
        "tuckals2": ("tuckals2", np.einsum("pqk,ip,jq->ijk", draw((2, 2, 6)), a, b), "abc", {"a": 2, "b": 2}, {}),
        "tuckals1": ("tuckals1", np.einsum("pjk,ip->ijk", draw((2, 4, 3)), a), "abc", {"a": 2}, {}),
        "dedicom": ("dedicom", a @ relations @ a.T, "ab", 2, {}),
        "dedicom-diagonal": ("dedicom", a @ relations @ a.T, "ab", 2, {"options": {"diagonal": "ignore"}}),
        "dedicom-free": ("dedicom", a @ draw((6, 2, 2)) @ a.T, "sab", 2, {}),
        "dedicom-weighted": (
            "dedicom",
            a @ (weights[:, :, None] * relations * weights[:, None]) @ a.T,
            "sab",
            2,
            {"options": {"slices": "weighted"}, "unique": True},
        ),
        "dcdd": ("dcdd", outer(a, b), "ab", 2, {}),
        "dcdd-symmetric": ("dcdd", a @ a.T, "ab", 2, {"symmetric": True}),
    }
    planted = {}
    for name, (model, array, modes, rank, extra) in cases.items():
        case = planted[name] = Planted(model, array, list(modes), rank, a, design, **extra)
        case.paired = case.symmetric or model == "dedicom"
        if case.symmetric:
            case.options = {"input": "scalar_products"} | ({"normalize": False} if model == "lincinds" else {})
    return planted


CASES = _all()
