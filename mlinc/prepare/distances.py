"""The step `profile_distances`: from each level's profile to the distances between the levels.

The metrics are those of `vegdist` in R's vegan. Missing cells are made up for in proportion, as in R's `dist`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.array import Origin, first_cell
from mlinc.errors import InputError, Key, dotted, quoted
from mlinc.job.steps import Metric, Profiles, Step
from mlinc.prepare.empty import leave_out_unobserved
from mlinc.prepare.workbench import Workbench

NAMES = {
    "euclidean": "Euclidean distances",
    "manhattan": "Manhattan distances",
    "bray_curtis": "Bray–Curtis dissimilarities",
    "jaccard": "quantitative Jaccard dissimilarities",
}
OF_ABUNDANCES = ("bray_curtis", "jaccard")


def profile_distances(bench: Workbench, profiles: Profiles, key: Key) -> None:
    """A matrix becomes one table of distances, and a three-way array one per level of its third mode."""
    between, over = (bench.array.axis(getattr(profiles, name), (*key, name)) for name in ("between", "over"))
    if bench.ways > 3 or between == over:
        raise InputError(f"{dotted(key)} needs two or three modes, with between and over naming two. Correct it.", key)
    leave_out_unobserved(bench, key)
    if profiles.metric in OF_ABUNDANCES:
        _check_abundances(bench, between, over, key)
    array, slices = bench.array, [axis for axis in range(bench.ways) if axis not in (between, over)]
    tables = array.values.transpose(*slices, between, over).reshape(-1, array.shape[between], array.shape[over])
    values = np.array([distances(table, profiles.metric) for table in tables])
    bench.change_unit()
    axes = [*slices, between, between]
    modes = (*(array.modes[axis] for axis in axes[:-1]), f"other_{array.modes[between]}")
    labels = tuple(array.labels[axis] for axis in axes)
    bench.array = replace(array, modes=modes, labels=labels, origin=Origin(array.origin.name))
    bench.replace_values(values if slices else values[0])
    bench.sources, bench.levels = [bench.sources[axis] for axis in axes], [bench.levels[axis] for axis in axes]
    bench.form = replace(bench.form, paired=True, symmetric=True, ignore_diagonal=False)
    bench.fresh = 0 if bench.fresh in slices else None
    words = f"turned into {NAMES[profiles.metric]} between the profiles of {profiles.between} over {profiles.over}"
    bench.tell(key, words)


def warn_of_raw_distances(bench: Workbench, later: Sequence[Step]) -> None:
    """For a model that does not take distances as such. Steps that go on to centre them show that this is meant."""
    if not any(step.center for step in later):
        bench.warn(
            "raw_distances",
            "The distances of profile_distances are not fitted as dissimilarities, so the loadings are no map of "
            "them, and the fit may be mostly that of their mean. For an ordination, use dcdd (one table) or lincinds "
            "(several) with `options: {input: dissimilarities}`.",
        )


def _check_abundances(bench: Workbench, between: int, over: int, key: Key) -> None:
    array = bench.array
    if (negative := array.values < 0).any():
        fault = f"is negative when {dotted(key)} comes to it, but its metric is for abundances."
        raise array.cell_error(first_cell(negative), f"{fault} Remove any centring, or use euclidean.", key)
    empty = (np.nansum(array.values, over) == 0) & ~np.isnan(array.values).all(over)
    if len(levels := np.unique(np.nonzero(empty)[between - (over < between)])):
        names = f"{array.modes[between]} {quoted(array.labels[between][level] for level in levels)}"
        bench.warn(
            "empty_profile",
            f"{names} has a profile of zeros, which is as far as can be from every other, and may take up an axis. "
            f'To leave such levels out, begin with `drop: {{{array.modes[between]}: "share_zero == 1"}}`.',
        )


def distances(profiles: Array, metric: Metric) -> Array:
    """Levels × levels, from levels × variables. A pair is compared on the variables that both have.

    Bray–Curtis is B = Σ|x − y| / Σ(x + y), and Jaccard 2B / (1 + B). For two profiles of zeros, both are 0.
    """
    seen = (~np.isnan(profiles)).astype(float)
    shared = seen @ seen.T
    differences = np.where(shared > 0, _summed_differences(profiles, 2 if metric == "euclidean" else 1), np.nan)
    if metric in OF_ABUNDANCES:
        sums = np.nan_to_num(profiles) @ seen.T
        bray_curtis = differences / np.where(sums + sums.T > 0, sums + sums.T, 1)
        return np.asarray(bray_curtis if metric == "bray_curtis" else 2 * bray_curtis / (1 + bray_curtis))
    if not seen.all():  # the variables that are there count for proportionally more
        differences = differences / (shared.clip(1) / profiles.shape[1])
    return np.sqrt(differences) if metric == "euclidean" else differences


def _summed_differences(profiles: Array, power: int) -> Array:
    if np.isnan(profiles).any():
        return np.array([np.nansum(np.abs(profiles - row) ** power, axis=1) for row in profiles])
    from scipy.spatial.distance import cdist

    return np.asarray(
        cdist(profiles, profiles, "sqeuclidean") if power == 2 else cdist(profiles, profiles, "cityblock")
    )
