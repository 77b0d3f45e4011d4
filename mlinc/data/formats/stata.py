"""Stata's .dta: one table, with value labels and dates. The missing values . and .a to .z are missing."""

import warnings
from pathlib import Path

from mlinc.data.formats.contents import Variables, variable_of, with_value_labels


def variables(path: Path, name: str, memory: int) -> Variables:
    from pandas.io.stata import StataReader

    with warnings.catch_warnings(), StataReader(path) as reader:
        warnings.simplefilter("ignore")  # of text in Latin-1 and of leap seconds, both of which pandas deals with
        frame = reader.read(convert_categoricals=False)  # type: ignore[attr-defined]
        # pandas' own conversion forgets the codes and refuses a repeated label. It has no public name for the list
        # that says which set of labels each column uses.
        sets, uses = reader.value_labels(), reader._lbllist  # type: ignore[attr-defined]
    labels = {column: sets[used] for column, used in zip(frame.columns, uses) if used in sets}
    return {"": variable_of(with_value_labels(frame.reset_index(drop=True), labels, name))}
