"""Which figures a report has. Each source looks at the results, and yields the pictures that suit them, if any."""

from collections.abc import Callable, Iterator
from importlib import import_module

from mlinc.report import amounts, checks, families, halves, landscapes, loadings, members, ordination, selection
from mlinc.report.picture import Picture, Results


def family_pictures(results: Results) -> Iterator[Picture]:
    for name in results.problem.model.pictures:
        yield from import_module(f"{families.__name__}.{name}").pictures(results)


SECTIONS: dict[str, list[Callable[[Results], Iterator[Picture]]]] = {
    "The solution": [
        selection.scree_picture,
        ordination.biplot,
        landscapes.contour_maps,
        landscapes.spectra,
        members.overview,
        loadings.loadings_pictures,
        members.member_pictures,
        ordination.attribute_pictures,
        family_pictures,
        amounts.amount_pictures,
        amounts.calibration_pictures,
    ],
    "Checks": [
        halves.split_half_pictures,
        checks.level_fits,
        landscapes.worst_slices,
        checks.residual_pictures,
        checks.outlier_pictures,
        checks.start_pictures,
    ],
}


def pictures_of(results: Results) -> dict[str, list[Picture]]:
    """By the heading of their section."""
    return {
        heading: [picture for source in sources for picture in source(results)] for heading, sources in SECTIONS.items()
    }
