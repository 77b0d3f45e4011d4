"""Planted populations, from which subjects are drawn.

The modes are `s` (the subjects), `a` (whose loadings are judged, and lie in a design) and `b`. In every family, a
subject's cells are A C B′ + noise, and the families differ in how the subject's small matrix C is drawn.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

import mlinc
from mlinc.algebra.products import Array

STRENGTHS = np.array([1.0, 0.6, 0.4, 0.3])  # of the components, as standard deviations
DESIGN_COLUMNS = 6  # on `a`
SUBJECT_COLUMNS = 4  # of the design on `s`
B_LEVELS = 10
TAIL_FREEDOM = 4  # of Student's t, for heavy tails
SPIKE = 20  # standard deviations of the noise
WIDEST = 4  # under unequal variances, the largest standard deviation over the smallest


@dataclass(frozen=True)
class Setting:
    subjects: int = 40
    noise: float = 0.2  # its expected norm, as a share of the signal's
    unequal: str = ""  # the mode whose levels differ in their noise
    heavy_tails: bool = False
    missing: float = 0.0  # the share of the cells
    two_designs: bool = False  # the subjects follow a design too
    weighted: bool = False  # each cell has a variance of its own, and the fit is given its inverse as a weight
    spikes: float = 0.0  # the share of the cells that are gross errors, which Huber's loss is to resist
    counts: float = 0.0  # their mean, if the data are counts; `noise` then does not apply
    overdispersion: float = 0.0  # α in the counts' variance, m + α m²

    @property
    def loss(self) -> str:
        if self.counts:
            return "poisson"
        return "huber" if self.spikes else "squares"


SETTINGS = {
    "plain": Setting(),
    "15 subjects": Setting(subjects=15),
    "noisy": Setting(noise=1.0),
    "15 subjects, noisy": Setting(subjects=15, noise=1.0),
    "unequal subjects, heavy tails": Setting(noise=0.5, unequal="s", heavy_tails=True),
    "unequal levels, heavy tails": Setting(noise=0.5, unequal="a", heavy_tails=True),
    "missing cells": Setting(noise=0.5, missing=0.15),
    "two designs": Setting(noise=0.5, two_designs=True),
}
LOSS_SETTINGS = {
    "weights": Setting(noise=0.5, weighted=True),
    "huber, spikes": Setting(noise=0.5, spikes=0.02),
    "poisson": Setting(counts=3),
    "poisson, overdispersed": Setting(counts=3, overdispersion=0.3),
}
EVERY_SETTING = SETTINGS | LOSS_SETTINGS


@dataclass(frozen=True)
class Family:
    model: str
    modes: str
    judged: str  # the modes that have fixed loadings
    levels: int = 16  # of `a`
    turns: bool = True  # whether rotation is free, so that the truth is on principal axes

    def suits(self, setting: Setting) -> bool:
        """One table has no subjects to be few, to differ or to follow a design. Counts are planted for CP only."""
        if (setting.counts and self.model != "candelinc") or (setting.spikes and self.model == "lincinds"):
            return False
        about_subjects = setting.subjects != Setting.subjects or setting.unequal == "s" or setting.two_designs
        return "s" in self.modes or not about_subjects


FAMILIES = {
    "candelinc": Family("candelinc", "sab", "ab", turns=False),
    "lincinds": Family("lincinds", "sab", "a", turns=False),
    "tuckals3": Family("tuckals3", "sab", "ab"),
    "tuckals2": Family("tuckals2", "sab", "ab"),
    "dedicom": Family("dedicom", "sab", "a"),
    "dedicom, one table": Family("dedicom", "ab", "a", levels=30),
    "dcdd": Family("dcdd", "sa", "a"),
}


@dataclass(frozen=True)
class Truth:
    """What least squares would find with endless subjects, on the scale of a sample's result.

    `loadings` go by mode, and `coefficients` are those of the design on `a`. `core` is a vector where it is
    superdiagonal, and the mean slice where the subjects are not reduced. The slices of a `tuckals3` core are in
    order of size, and their signs are open.
    """

    loadings: dict[str, Array]
    coefficients: Array
    core: Array
    fit_percent: float


@dataclass(frozen=True)
class Sample:
    array: Array
    signal: Array
    subject_design: Array  # subjects × SUBJECT_COLUMNS; related to the data only with two designs
    weights: Array | None = None


@dataclass(frozen=True)
class World:
    """A subject's C is `mean` + Σₖ zₖ `patterns`[k], where the zₖ are independent, with mean 0 and variance 1.

    With two designs, z is a subject's row of the design times `effects`. Under unequal levels, least squares is
    drawn toward the noisy levels, so `truth` is then not quite what it estimates.
    """

    family: Family
    setting: Setting
    design: Array  # levels of a × DESIGN_COLUMNS
    a: Array
    b: Array  # 1 × 1 for a matrix, and `a` again for a pair
    mean: Array
    patterns: Array
    effects: Array

    @classmethod
    def drawn(cls, family: str, setting: str | Setting, generator: np.random.Generator, rank: int = 2) -> "World":
        kind, draw = FAMILIES[family], generator.standard_normal
        design = draw((kind.levels, DESIGN_COLUMNS))
        a = _unit_columns(design @ draw((DESIGN_COLUMNS, rank)), orthogonal=kind.turns)
        b = a if kind.modes.endswith("b") else np.ones((1, 1))
        if "b" in kind.judged:
            b = _unit_columns(draw((B_LEVELS, rank)), orthogonal=kind.turns)
        mean, patterns = _slices(kind, rank, generator)
        setting = EVERY_SETTING[setting] if isinstance(setting, str) else setting
        if setting.counts:  # positive loadings and weights; `a` then follows the first columns of its design
            design[:, :rank] = generator.gamma(1, size=a.shape)
            a, b = (
                each / np.linalg.norm(each, axis=0) for each in (design[:, :rank], generator.gamma(1, size=b.shape))
            )
            unit = setting.counts / (a @ patterns.sum(axis=0) @ b.T).mean()
            mean, patterns = unit * patterns.sum(axis=0), 0.55 * unit * patterns
        if setting.two_designs:
            patterns = patterns[: SUBJECT_COLUMNS - 1]
        effects = np.linalg.qr(draw((SUBJECT_COLUMNS - 1, min(len(patterns), SUBJECT_COLUMNS - 1)))).Q
        return cls(kind, setting, design, a, b, mean, patterns, effects)

    @property
    def rank(self) -> int:
        return int(self.a.shape[1])

    @property
    def symmetric(self) -> bool:
        return self.family.model == "lincinds"

    @cached_property
    def signal_squares(self) -> float:
        """The expected sum of squares of one subject's signal."""
        return float(((self.a @ np.vstack([self.mean[None], self.patterns]) @ self.b.T) ** 2).sum())

    @property
    def variance(self) -> float:
        """Of the noise in an average cell. Symmetric noise has twice as much on the diagonal."""
        cells = len(self.a) * (len(self.b) + self.symmetric)
        return self.setting.noise**2 * self.signal_squares / cells

    def sample(self, generator: np.random.Generator) -> Sample:
        """The first column of the subjects' design is a constant."""
        subjects = self.setting.subjects if "s" in self.family.modes else 1
        columns = self._scores(generator, (subjects, SUBJECT_COLUMNS - 1))
        scores = self._scores(generator, (subjects, len(self.patterns)))
        if self.setting.two_designs:
            scores = columns @ self.effects
        signal = self.a @ (self.mean + np.tensordot(scores, self.patterns, 1)) @ self.b.T
        array, weights = self._observed(generator, signal)
        lost = generator.random(signal.shape) < self.setting.missing
        array[np.triu(lost, 1) | np.triu(lost, 1).mT if self.symmetric else lost] = np.nan
        design = np.column_stack([np.ones(subjects), columns])
        return Sample(array.squeeze(), signal.squeeze(), design, None if weights is None else weights.squeeze())

    def _observed(self, generator: np.random.Generator, signal: Array) -> tuple[Array, Array | None]:
        """The signal with its noise, and the cells' weights if they have any."""
        setting = self.setting
        if alpha := setting.overdispersion:
            signal = signal * generator.gamma(1 / alpha, alpha, signal.shape)
        if setting.counts:
            return generator.poisson(signal).astype(float), None
        noise = self.noise(generator, signal.shape)
        if setting.spikes:
            gross = SPIKE * self.variance**0.5 * generator.choice([-1, 1], signal.shape)
            noise += np.where(generator.random(signal.shape) < setting.spikes, gross, 0)
        if not setting.weighted:
            return signal + noise, None
        variances = WIDEST ** (2 * generator.random(signal.shape))
        variances = np.triu(variances) + np.triu(variances, 1).mT if self.symmetric else variances
        variances /= variances.mean()
        return signal + np.sqrt(variances) * noise, 1 / variances

    def _scores(self, generator: np.random.Generator, shape: tuple[int, int]) -> Array:
        """Uniform for `lincinds` and for counts, whose weights must stay positive."""
        bounded = self.symmetric or self.setting.counts
        return generator.uniform(-(3**0.5), 3**0.5, shape) if bounded else generator.standard_normal(shape)

    def noise(self, generator: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Noise for subjects × a × b."""
        setting, noise = self.setting, generator.standard_normal(shape)
        if setting.heavy_tails:
            noise = generator.standard_t(TAIL_FREEDOM, shape) * (1 - 2 / TAIL_FREEDOM) ** 0.5
        if setting.unequal:
            axis = "sa".index(setting.unequal)
            sizes = np.geomspace(1, WIDEST, shape[axis])
            sizes = generator.choice(sizes, len(sizes)) if axis == 0 else sizes
            noise *= sizes.reshape(-1, *[1] * (2 - axis)) / np.mean(np.geomspace(1, WIDEST, len(sizes)) ** 2) ** 0.5
        return np.asarray(self.variance**0.5 * ((noise + noise.mT) / 2**0.5 if self.symmetric else noise))

    def constraints(self, sample: Sample) -> dict[str, Any]:
        """The true designs, as `mlinc.fit` takes them."""
        subjects = {"s": {"design": sample.subject_design}} if self.setting.two_designs else {}
        return {**subjects, "a": {"design": self.design}}

    def fit(self, array: Array, rank: int | str | None = None, **keys: Any) -> mlinc.Result:
        """Fit the family's model: at the planted rank, unless another or a sweep is given.

        The loss is the setting's. A sample's weights are passed as `weights=sample.weights`, which may be None.
        """
        keys = {"loss": self.setting.loss, **keys}
        model, one = self.family.model, rank or self.rank
        ranks: Any = {"tuckals3": [one] * 3, "tuckals2": {"a": one, "b": one}}.get(model, one)
        options = {"input": "scalar_products", "normalize": False} if self.symmetric else {}
        return mlinc.fit(array, model, ranks, modes=list(self.family.modes), options=options, **keys)

    @cached_property
    def truth(self) -> Truth:
        """With two designs, this is the truth of the fit that has both.

        Under `LOSS_SETTINGS`, only the loadings and the coefficients hold: core and fit are those of least squares.
        """
        a, b, core = self.a, self.b, self._core()
        if self.family.turns and core.ndim > 1:
            slices = core if core.ndim == 3 else np.vstack([self.mean[None], self.patterns])
            rows, columns = (slices @ slices.mT).sum(axis=0), (slices.mT @ slices).sum(axis=0)
            if "b" not in self.family.judged:
                rows = columns = rows + columns
            left, right = (np.linalg.eigh(gram).eigenvectors[:, ::-1] for gram in (rows, columns))
            a, b, core = a @ left, b @ right, left.T @ core @ right
        loadings = dict(zip(self.family.judged, (a, b)))
        return Truth(loadings, np.linalg.lstsq(self.design, a)[0], core, self._fit_percent())

    @property
    def _absorbed(self) -> float:
        """The variance of the noise in each of a subject's own parameters, which no number of subjects removes."""
        if self.setting.two_designs or "s" not in self.family.modes:
            return 0.0
        return self.variance * (1 + self.symmetric) / (1 - self.setting.missing)

    def _core(self) -> Array:
        subjects, model = self.setting.subjects, self.family.model
        if model in ("tuckals2", "dedicom"):
            return self.mean
        if model == "tuckals3":
            _, sizes, axes = np.linalg.svd(self.patterns.reshape(self.rank, -1), full_matrices=False)
            return np.reshape(np.sqrt(subjects * (sizes**2 + self._absorbed))[:, None] * axes, self.patterns.shape)
        squares = (self.mean**2 + (self.patterns**2).sum(axis=0)).sum(axis=1)
        inflation = np.diag(np.linalg.inv((self.a.T @ self.a) * (self.b.T @ self.b)))
        return np.asarray(np.sqrt(subjects * (squares + self._absorbed * inflation)))

    def _fit_percent(self) -> float:
        own = self.rank**2 if self.family.model in ("tuckals2", "dedicom") else self.rank
        explained = self.signal_squares + own * self._absorbed
        return 100 * explained / (self.signal_squares * (1 + self.setting.noise**2))

    def matched(self, result: mlinc.Result) -> Truth:
        """The truth with the order and the signs of the result's components. Nothing is rotated."""
        truth = self.truth
        turns = {mode: _order_and_signs(matrix, result.loadings[mode]) for mode, matrix in truth.loadings.items()}
        left, core = turns["a"], truth.core
        core = core @ np.abs(left) if core.ndim == 1 else left.T @ core @ turns.get("b", left)
        if core.ndim == 3:
            core = core * np.sign((core * result.core).sum(axis=(1, 2), keepdims=True))
        loadings = {mode: matrix @ turns[mode] for mode, matrix in truth.loadings.items()}
        return replace(truth, loadings=loadings, coefficients=truth.coefficients @ left, core=core)


def _unit_columns(matrix: Array, *, orthogonal: bool) -> Array:
    """Orthonormal columns, or columns whose cosines are all 0.3."""
    basis = np.linalg.qr(matrix).Q
    return basis if orthogonal else basis @ np.linalg.cholesky(0.3 + 0.7 * np.eye(matrix.shape[1])).T


def _slices(family: Family, rank: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """The mean of a subject's C, and the patterns in which it varies."""
    strengths = STRENGTHS[:rank]
    sizes = np.sqrt(np.outer(strengths, strengths))
    singly = np.eye(rank)[:, :, None] * np.diag(strengths)[:, None]  # pattern k has only the cell (k, k)
    if family.modes == "sa":
        return np.zeros((rank, 1)), np.diag(strengths)[:, :, None]
    if family.model == "candelinc":
        return np.zeros((rank, rank)), singly
    if family.model == "lincinds":
        return np.diag(strengths), 0.45 * singly
    if family.model == "tuckals3":
        mixing = 0.2 * np.sqrt(strengths)[:, None, None] * sizes * generator.standard_normal(singly.shape)
        return np.zeros((rank, rank)), singly + mixing
    mean = np.diag(strengths) + 0.25 * sizes * (1 - np.eye(rank)) * generator.standard_normal((rank, rank))
    each_cell = 0.4 * sizes * np.eye(rank**2).reshape(-1, rank, rank)
    return mean, each_cell if "s" in family.modes else each_cell[:0]


def _order_and_signs(truth: Array, estimate: Array) -> Array:
    """The signed permutation matrix that takes the truth nearest to the estimate."""
    cosines = truth.T @ estimate
    pairs = linear_sum_assignment(-np.abs(cosines))
    turn = np.zeros_like(cosines)
    turn[pairs] = np.sign(cosines[pairs])
    return turn
