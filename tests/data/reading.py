"""Reading a file as a job would."""

from pathlib import Path

from mlinc.data.array import Form
from mlinc.data.files import open_sheet
from mlinc.data.levels import LevelTable
from mlinc.data.read import read_data
from mlinc.job.reading import Data, Reading
from mlinc.job.source import Folder

SYMMETRIC = Form(paired=True, symmetric=True)


def read(path, form=None, memory=10**9, in_use=None, **keys):
    data = Data.read({"path": path, **keys}, ("data",))
    return read_data(data, Folder(Path.cwd()), form or Form(), memory, in_use)


def codes(array):
    return [notice.code for notice in array.notices]


def level_table(path, levels=None, **keys):
    key = ("attributes",)
    return LevelTable.of(open_sheet(Path(path), Reading.read(keys, key), key, 10**9), "site", levels)
