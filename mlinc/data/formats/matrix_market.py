"""Matrix Market: one matrix, usually sparse, without labels."""

from pathlib import Path

from mlinc.data.formats.contents import Contents, Variables, variable_of
from mlinc.data.limits import require_room


def variables(path: Path, name: str, memory: int) -> Variables:
    from scipy.io import mminfo, mmread

    rows, columns, entries = mminfo(str(path))[:3]
    # A label takes about as much room as 8 cells.
    require_room([max(entries, 8 * rows, 8 * columns)], max(memory, 10**8), name, "Raise solver.memory_limit.")
    return {"": variable_of(Contents(mmread(str(path))))}
