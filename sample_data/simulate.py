"""Write the simulated sample data beside this script. Nothing in them was measured.

Run `python sample_data/simulate.py`; the files come out the same each time.
"""

import csv
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent

EMISSION, EXCITATION = np.arange(260, 455, 5), np.arange(230, 310, 5)
# Per substance: the peak of excitation and of emission in nm, their widths, and the signal per µM.
FLUOROPHORES = {
    "tryptophan": (278, 352, 13, 28, 60.0),
    "tyrosine": (273, 305, 10, 15, 25.0),
    "phenylalanine": (257, 284, 8, 11, 1.5),
}
STANDARDS = [(4, 0, 0), (0, 10, 0), (0, 0, 160), (1, 8, 40), (3, 2, 120), (2, 5, 80), (0.5, 3, 140), (3.5, 7, 20)]
UNKNOWNS = [(1.5, 6, 60), (2.5, 1.5, 100), (0.8, 4, 30)]

INFANTS, DAYS = 16, (4, 7, 21, 60, 180)
# Per genus: the log of its usual abundance, and how it answers to caesarean birth and to age.
GENERA = {
    "Bacteroides": (5.0, -2.0, 0.2),
    "Parabacteroides": (4.0, -1.6, 0.2),
    "Bifidobacterium": (6.0, -1.0, -0.3),
    "Collinsella": (3.5, -0.9, 0.1),
    "Escherichia": (5.5, -0.5, -0.9),
    "Enterococcus": (4.5, 1.6, -0.5),
    "Klebsiella": (4.0, 1.7, -0.4),
    "Enterobacter": (3.5, 1.3, -0.3),
    "Staphylococcus": (4.0, 0.8, -1.3),
    "Streptococcus": (4.5, 0.4, -0.8),
    "Veillonella": (4.0, 0.6, 0.6),
    "Blautia": (3.5, 0.0, 1.5),
    "Faecalibacterium": (3.5, -0.1, 1.6),
    "Roseburia": (3.0, -0.1, 1.2),
    "Ralstonia": (-3.0, 0.0, 0.0),
    "Sphingomonas": (-3.5, 0.0, 0.0),
}

WAVELENGTHS = np.arange(220, 360, 10)
# Per substance: when it elutes in seconds, and the centres of its two bands of absorption in nm.
ELUTING = [(17, 230, 275), (22, 250, 320), (27, 225, 300)]


def write(name: str, rows: list[list[object]]) -> None:
    (HERE / name).parent.mkdir(exist_ok=True)
    with (HERE / name).open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def bell(offset: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-0.5 * (offset / width) ** 2)


def fluorescence(generator: np.random.Generator) -> None:
    """A file per sample: three substances, the solvent's Raman band, Rayleigh scatter that varies, and noise."""
    em, ex = EMISSION[:, None], EXCITATION[None]
    pure = [gain * bell(ex - x, dx) * bell(em - m, dm) for x, m, dx, dm, gain in FLUOROPHORES.values()]
    raman = 15 * bell(em - 1 / (1 / ex - 0.00034), 4)
    standards = {f"standard{n}": amounts for n, amounts in enumerate(STANDARDS, 1)}
    unknowns = {f"unknown{n}": amounts for n, amounts in enumerate(UNKNOWNS, 1)}
    for name, amounts in {"blank": (0, 0, 0), **standards, **unknowns}.items():
        pipetted = np.array(amounts) * generator.normal(1, 0.015, 3)
        rayleigh = generator.uniform(400, 900) * bell(em - ex, 3.5)
        cells = np.tensordot(pipetted, pure, 1) + raman + rayleigh + generator.normal(0, 0.3, raman.shape)
        preamble: list[list[object]] = [["Simulated excitation-emission matrix"], [f"Sample: {name}"], []]
        table = [[label, *(f"{cell:.1f}" for cell in row)] for label, row in zip(EMISSION, cells)]
        write(f"eems/{name}.csv", [*preamble, ["nm", *EXCITATION], *table])
    write("eem_standards.csv", [["sample", *FLUOROPHORES], *([name, *row] for name, row in standards.items())])


def microbiome(generator: np.random.Generator) -> None:
    """Counts in a long table, with some visits missed. The effect of birth fades, and infants mature unevenly."""
    usual, by_birth, by_age = np.array(list(GENERA.values())).T
    fading, maturing = np.array([1, 1, 0.8, 0.4, 0.1]), np.array([0, 0.05, 0.2, 0.6, 1])
    rows: list[list[object]] = [["OTU", "Abundance", "infant", "day"]]
    infants: list[list[object]] = [["infant", "birth"]]
    for number in range(INFANTS):
        infant, caesarean = f"infant{number + 1:02}", number % 2
        infants.append([infant, "caesarean" if caesarean else "vaginal"])
        birth, pace = caesarean - 0.5 + generator.normal(0, 0.15), generator.normal(1, 0.6)
        for visit, day in enumerate(DAYS):
            logs = usual + birth * fading[visit] * by_birth + pace * maturing[visit] * by_age
            depth = generator.uniform(3, 9)
            counts = generator.poisson(depth * np.exp(logs + generator.normal(0, 0.25, len(logs))))
            if (number + 3 * visit) % 17 != 5:
                rows += [[genus, count, infant, day] for genus, count in zip(GENERA, counts)]
    write("gut_counts.csv", rows)
    write("gut_infants.csv", infants)


def chromatograms(generator: np.random.Generator) -> None:
    """Eight runs of unequal length. The peaks overlap, and drift by seconds together and by a little on their own."""
    times, first, second = np.array(ELUTING).T
    spectra = bell(WAVELENGTHS[:, None] - first, 14) + 0.7 * bell(WAVELENGTHS[:, None] - second, 18)
    rows: list[list[object]] = [["run", "second", *WAVELENGTHS]]
    for run, length in enumerate((46, 50, 42, 48, 44, 50, 45, 47), 1):
        peaks = times + generator.uniform(-5, 5) + generator.normal(0, 0.1, 3)
        cells = bell(np.arange(length)[:, None] - peaks, 3) * generator.uniform(10, 100, 3) @ spectra.T
        cells += generator.normal(0, 0.5, cells.shape)
        rows += [[f"run{run}", scan, *(f"{cell:.1f}" for cell in row)] for scan, row in enumerate(cells)]
    write("chromatograms.csv", rows)


if __name__ == "__main__":
    fluorescence(np.random.default_rng(1))
    microbiome(np.random.default_rng(2))
    chromatograms(np.random.default_rng(3))
