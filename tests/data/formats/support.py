"""Read a file as a job would."""

from pathlib import Path

from mlinc.data.array import Form
from mlinc.data.read import read_data
from mlinc.data.variables import read_binary
from mlinc.job.reading import Data
from mlinc.job.source import Folder

FROM_R = Path(__file__).parent / "made_by_r"


def read(path, form=None, memory=10**9, **keys):
    return read_data(Data.read({"path": str(path), **keys}), Folder(Path.cwd()), form or Form(), memory)


def contents(path, **keys):
    return read_binary(Path(path), Data.read({"path": str(path), **keys}), 10**9)


def named(array):
    return dict(zip(array.modes, map(list, array.labels)))
