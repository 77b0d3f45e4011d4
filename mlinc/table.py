"""A result table: named columns, light enough that a small job never imports pandas."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas

Column = Any  # a list or a NumPy vector; None and NaN are blanks


@dataclass(frozen=True)
class Table:
    columns: Mapping[str, Column]

    @classmethod
    def labelled(cls, labels: Mapping[str, Column], values: Mapping[str, Column]) -> "Table":
        """Label columns, named after modes, and then values. A mode with a value column's name gets a `_`."""
        columns: dict[str, Column] = {}
        for mode, levels in labels.items():
            name = mode
            while name in values or name in columns or (name != mode and name in labels):
                name += "_"
            columns[name] = levels
        return cls(columns | dict(values))

    @classmethod
    def of_matrix(cls, mode: str, labels: Column, names: Sequence[str], matrix: Any) -> "Table":
        return cls.labelled({mode: labels}, dict(zip(names, matrix.T)))

    @classmethod
    def of_rows(cls, rows: Sequence[Mapping[str, Any]]) -> "Table":
        names = dict.fromkeys(name for row in rows for name in row)
        return cls({name: [row.get(name) for row in rows] for name in names})

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def __getitem__(self, name: str) -> Column:
        return self.columns[name]

    def rows(self) -> Iterator[dict[str, Any]]:
        return (dict(zip(self.columns, row)) for row in zip(*self.columns.values()))

    def to_pandas(self) -> "pandas.DataFrame":
        import pandas

        return pandas.DataFrame(dict(self.columns))


def crossed(entries: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """Label columns for all combinations, the last running fastest."""
    return dict(zip(entries, map(list, zip(*product(*entries.values())))))


def file_safe(mode: str) -> str:
    """A mode's name as part of a file name: whatever could steer a path is written as %XX."""
    kept = "".join(
        char if char.isalnum() or char in "_- " else "".join(f"%{byte:02X}" for byte in char.encode(errors="replace"))
        for char in mode
    )
    if len(kept.encode()) <= 150:
        return kept
    import hashlib

    return f"{kept[:30]}-{hashlib.sha256(kept.encode()).hexdigest()[:12]}"
