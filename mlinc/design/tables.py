"""The tables that a job names beside its data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mlinc.algebra.products import Array
from mlinc.data.array import LabelledArray
from mlinc.data.files import frame_sheet, open_sheet
from mlinc.data.labels import match
from mlinc.data.levels import LevelTable
from mlinc.data.named_tables import given_frame
from mlinc.data.sheet import Sheet
from mlinc.errors import Key, dotted
from mlinc.job.reading import Data, TableFile
from mlinc.job.source import Folder


@dataclass
class Tables:
    """Opens each table of one job once, and remembers it for its warnings and its detected format.

    `given` holds arrays and pandas tables that a Python caller passed in place of files. Those without labels have
    a row for each level in `as_read`, which has the modes' levels before any is dropped.
    """

    folder: Folder
    memory: int
    given: Mapping[str, object] = field(default_factory=dict)
    data: Data | None = None
    as_read: Mapping[str, Sequence[str]] = field(default_factory=dict)
    opened: dict[Key, Sheet] = field(default_factory=dict)

    def sheet(self, file: TableFile, key: Key, mode: str = "") -> Sheet:
        """`mode` is the one whose levels the rows belong to."""
        if key not in self.opened and file.path in self.given:
            frame, notices = given_frame(self.given[file.path], self.as_read.get(mode, ()), mode, key)
            self.opened[key] = frame_sheet(frame.rename_axis("level"), dotted(key), file, key, "array")
            self.opened[key].notices.extend(notices)
        elif key not in self.opened:
            self.opened[key] = open_sheet(self.folder.file(file.path, key), file, key, self.memory)
        return self.opened[key]

    def header(self, file: TableFile, key: Key) -> Sequence[str]:
        """The names of a table's columns, which can be had before the data are read."""
        if file.path not in self.given:
            return self.sheet(file, key).header
        given = self.given[file.path]
        return list(map(str, getattr(given, "columns", [getattr(given, "name", "")])))

    def is_data(self, file: TableFile, key: Key) -> bool:
        """Whether this is the very table that holds the job's data."""
        data = self.data
        if data is None or file.path in self.given or (file.sheet, file.variable) != (data.sheet, data.variable):
            return False
        paths = self.folder.files(data.path, ("data", "path"))
        return len(paths) == 1 and self.folder.file(file.path, key).samefile(paths[0])

    def all_levels(self, array: LabelledArray, axis: int) -> Sequence[str]:
        return self.as_read[array.modes[axis]]

    def kept(self, array: LabelledArray, axis: int) -> Array:
        """The places of the array's levels among those that were read."""
        return match(array.labels[axis], self.all_levels(array, axis))

    def levels(self, file: TableFile, key: Key, array: LabelledArray, axis: int) -> LevelTable:
        return LevelTable.of(self.sheet(file, key, array.modes[axis]), array.modes[axis], array.labels[axis])

    def matrix(self, file: TableFile, key: Key, array: LabelledArray, axis: int) -> tuple[Array, list[str]]:
        given = self.given.get(file.path)
        if isinstance(given, np.ndarray) and given.ndim == 2 and given.dtype.kind in "biuf":
            complete = len(given) == len(self.all_levels(array, axis))
            if complete and np.isfinite(matrix := np.asarray(given, float)[self.kept(array, axis)]).all():
                return matrix, [f"x{column + 1}" for column in range(matrix.shape[1])]
        return self.levels(file, key, array, axis).matrix()  # which also names what is wrong with a given array
