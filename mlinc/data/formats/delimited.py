"""The cells of delimited text."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice

import numpy as np

from mlinc.data.formats.decoding import to_utf8
from mlinc.data.formats.frames import split_text
from mlinc.data.formats.grid import Grid, Row, Run, Split
from mlinc.data.numbers import is_number
from mlinc.errors import InputError, Key
from mlinc.job.reading import Reading

LARGE = 1_500_000  # bytes from which pandas repays its import
RUN_BYTES = 1 << 23  # enough to make a call of pandas cheap, and little beside the array
END_BYTES = 1 << 13  # the first and the last run, which are looked at cell by cell for a header and for notes
SAMPLE = 60  # lines that the separator is judged from

_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_DECLARED_SEPARATOR = re.compile(rb'"?sep=(.)"?\r?\n', re.IGNORECASE)


def text_grid(raw: bytes, name: str, reading: Reading, key: Key) -> Grid:
    content, encoding, notice = to_utf8(raw, reading.encoding, name, key)
    content = _with_line_feeds(content.removesuffix(b"\x1a"))  # with which DOS programs end a file
    declared = _DECLARED_SEPARATOR.match(content)  # Excel's `sep=;` line
    separator = reading.separator or (declared[1].decode(errors="replace") if declared else detect_separator(content))
    whole = Lines(name, content, separator, declared.end() if declared else 0, len(content), 2 if declared else 1)
    detected = {"format": "text", "encoding": encoding, "separator": separator}
    return Grid(name, partial(_runs, whole), detected, [notice] if notice else [])


def _with_line_feeds(content: bytes) -> bytes:
    """Make each line end in a line feed. CR CR LF, which is CR LF written as text on Windows, is one line end."""
    if b"\r" in content:
        codes, step = np.frombuffer(content, np.uint8), 1 << 20
        parts = (codes[start : start + step + 1] for start in range(0, len(codes), step))
        if any(((part[:-1] == ord("\r")) & (part[1:] != ord("\n"))).any() for part in parts):
            return content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


@dataclass(frozen=True, eq=False)
class Lines:
    """The whole lines in content[start:end]. A space as separator stands for any run of whitespace."""

    name: str
    content: bytes
    separator: str
    start: int
    end: int
    first: int  # the number of the first line

    def count(self, mark: str) -> int:
        codes, step = np.frombuffer(self.content, np.uint8)[self.start : self.end], 1 << 20
        return sum(int(np.count_nonzero(codes[at : at + step] == ord(mark))) for at in range(0, len(codes), step))

    def holds(self, mark: bytes) -> bool:
        return self.content.find(mark, self.start, self.end) >= 0

    @cached_property
    def size(self) -> int:
        return self.count("\n") + (self.end > self.start and self.content[self.end - 1] != ord("\n"))

    def may_hold_marks(self) -> bool:
        return self.holds(b".") or self.holds(b'"' if self.separator == "," else b",")

    def rows(self) -> Iterator[Row]:
        file = io.BytesIO(self.content)
        file.seek(self.start)
        lines = islice(io.TextIOWrapper(file, "utf-8", "ignore", newline=None), self.size)
        if self.separator == " ":
            for number, line in enumerate(lines, self.first):
                cells = [a.replace('""', '"') or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
                if any(map(str.strip, cells)):
                    yield number, cells
            return
        reader, number = csv.reader(lines, delimiter=self.separator, skipinitialspace=True), self.first
        try:
            for cells in reader:
                if any(map(str.strip, cells)):
                    yield number, cells
                number = self.first + reader.line_num
        except csv.Error as error:
            message = f"this row cannot be split into cells ({error}). Look for a quote that is never closed."
            raise InputError(message, place=f"{self.name}:{number}") from None

    def split(self, width: int, texts: Sequence[int], numbers: Sequence[int], decimal: str) -> Split | None:
        if len(self.content) <= LARGE or self.holds(b"\0") or not self.separator.isascii():
            return None
        lines = range(self.first, self.first + self.size)
        return split_text(self.content[self.start : self.end], self.separator, decimal, (lines, width), texts, numbers)

    def ends_outside_quotes(self) -> bool:
        """Only a quote at the start of a cell opens one, so counting will do unless there are others, as in 5"."""
        if self.separator == " " or not self.holds(b'"'):
            return True
        codes = np.frombuffer(self.content, np.uint8)[self.start : self.end]
        quotes = np.flatnonzero(codes == ord('"'))
        before = np.where(quotes > 0, codes[quotes - 1], ord("\n"))
        if not np.isin(before, list(f"{self.separator}\n ".encode())).any():
            return True
        if len(quotes) % 2 == 0 and np.isin(before[::2], list(f'{self.separator}\n"'.encode())).all():
            return True
        text = self.content[self.start : self.end].decode(errors="ignore") + "end"
        try:
            rows = csv.reader(io.StringIO(text, newline=None), delimiter=self.separator, skipinitialspace=True)
            return deque(rows, maxlen=1)[0] == ["end"]
        except csv.Error:
            return False

    def cut(self, start: int, end: int, first: int) -> "Lines":
        return Lines(self.name, self.content, self.separator, start, end, first)


def _runs(whole: Lines, first: int) -> Iterator[Run]:
    """The lines from `first` on. A large file is cut at line ends that stand outside quotes."""
    content, start, first = whole.content, whole.start, max(first, whole.first)
    for _ in range(first - whole.first):
        if start == whole.end:
            break
        start = content.find(b"\n", start) + 1 or whole.end
    if len(content) <= LARGE:
        yield whole.cut(start, whole.end, first)
        return
    count = 2 * (1 + whole.end // (2 * RUN_BYTES))  # an even number, for two threads
    targets = np.linspace(start + END_BYTES, max(start + END_BYTES, whole.end - END_BYTES), count + 1).astype(int)
    for end in sorted({content.find(b"\n", target) + 1 or whole.end for target in targets.tolist()} | {whole.end}):
        run = whole.cut(start, end, first)
        if end == whole.end or run.ends_outside_quotes():
            yield run
            start, first = end, first + run.size


def detect_separator(content: bytes) -> str:
    """The separator that splits the first rows of the table most evenly, and into most numbers."""
    head = _sample(content)

    def score(separator: str) -> float:
        try:
            rows = [cells for _, cells in Lines("", head, separator, 0, len(head), 1).rows()]
        except InputError:
            return -1
        split = [cells for cells in rows if len(cells) > 1]
        if not split:
            return -1
        cells = [cell for row in split for cell in row[:30] if cell.strip()]
        even = Counter(map(len, split)).most_common(1)[0][1]
        numeric = sum(map(is_number, cells)) / max(len(cells), 1)
        uncut = sum(";" in cell or "\t" in cell for cell in cells) / max(len(cells), 1)  # as when `a;b;1,5` is cut at ,
        return numeric - uncut + (len(split) + even / 2) / len(rows) - 0.1 * (separator == " ")

    return max([mark for mark in "\t;|, " if mark.encode() in head] or [","], key=score)


def _sample(content: bytes) -> bytes:
    """The first lines; or, where many notes stand above or below a block of numbers, the first lines of that."""
    lines = list(islice(io.BytesIO(content[:1_000_000]), 2000))
    digits = np.array([len(line) - len(line.translate(None, b"0123456789")) for line in lines])
    rich = np.flatnonzero(3 * digits > np.sort(digits)[-3:].min(initial=10**9))  # two odd lines set no standard
    if len(rich) < 3 or digits[rich].mean() < 12 or (rich < SAMPLE).sum() > min(SAMPLE, len(lines)) - 10:
        return b"".join(lines[:SAMPLE])
    return b"".join(lines[line] for line in rich[:SAMPLE])
