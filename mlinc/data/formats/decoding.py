"""From a file's bytes to UTF-8 text: compression and encoding."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from mlinc.data.limits import MORE_ROOM, readable_size
from mlinc.errors import InputError, Key, Notice, dotted

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_LEGACY = ["cp1252", "cp1250", "cp1251", "cp1253", "mac_roman", "cp850", "cp932", "gb18030", "cp949", "big5"]


def read_bytes(path: Path, name: str, most: int) -> bytes:
    """The file's content, unpacked if it is gzip."""
    if path.is_dir():
        raise InputError("this is a folder. Name a file, or several with a glob such as folder/*.csv.", place=name)
    with path.open("rb") as file:
        content = file.read() if path.is_file() and path.stat().st_size <= most else _up_to(file, most)
    if content.startswith(b"\x1f\x8b") and len(content) <= most:
        try:
            content = _up_to(gzip.GzipFile(fileobj=io.BytesIO(content)), most)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"the gzip file is damaged ({error}). Compress it again.", place=name) from None
    if len(content) > most:
        raise InputError(
            f"the file holds more than {readable_size(most)}, the most that the memory limit allows for a table. "
            + MORE_ROOM,
            place=name,
        )
    return content


def _up_to(file: io.BufferedIOBase, most: int) -> bytes:
    chunks: list[bytes] = []
    while len(chunks) << 20 <= most and (chunk := file.read(1 << 20)):
        chunks.append(chunk)
    return b"".join(chunks)


def to_utf8(content: bytes, encoding: str | None, name: str, key: Key) -> tuple[bytes, str, Notice | None]:
    """The content as UTF-8 with no byte-order mark, its encoding, and a warning if that was a guess."""
    setting, notice = dotted((*key, "encoding")), None
    marked = next((found for mark, found in _MARKS if content.startswith(mark)), None)
    if encoding is None and marked is None and b"\0" in content[:2000]:
        encoding = "utf-16-le" if content[1:2000:2].count(0) > content[:2000:2].count(0) else "utf-16-be"
        if content[:2000].count(0) < len(content[:2000]) / 4:
            line = content.count(b"\n", 0, content.index(0)) + 1
            message = "this line holds a zero byte, which a text table cannot. Check the file and its extension."
            raise InputError(message, place=f"{name}:{line}")
    chosen = encoding or marked or "utf-8"
    try:
        if chosen != "utf-8" or not content.isascii():
            content = content.decode(chosen).removeprefix("\ufeff").encode()
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        guess = None if encoding or marked else _guess_encoding(content)
        if guess is None:
            message = f"the text is not valid {chosen}. Save the file as UTF-8, or name its encoding under {setting}."
            raise InputError(message, place=f"{name}:{line}") from None
        content, chosen = content.decode(guess).encode(), guess
        sample = re.search(r"\w*[^\x00-\x7f]\w*", content[:1_000_000].decode(errors="ignore"))
        notice = Notice(
            "encoding",
            f"{name}:{line} is not UTF-8 and was read as {guess}{f', giving {sample[0]!r}' if sample else ''}. "
            f"If the labels look wrong, name the encoding under {setting}.",
        )
    return content.removesuffix(b"\x1a"), chosen, notice


def _guess_encoding(content: bytes) -> str | None:
    """Western Windows unless the text speaks against it: few bytes rarely tell code pages apart."""
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[^\s,;]*[\x80-\xff][^\s,;]*", content)[:2000])
    as_utf8 = words.decode(errors="replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", as_utf8)) > 2 * as_utf8.count("\ufffd"):  # UTF-8 with a stray byte
        return None
    western = words.decode("cp1252", "replace")
    if not re.search(r"\ufffd|[^\x00-\x7f]{3}|[a-z][³¹¿¾¼ŠŽŒŸ‡ˆ‰†ƒ„][a-z]", western):
        return "cp1252" if "\ufffd" not in content.decode("cp1252", "replace") else None
    for candidate in from_bytes(words, cp_isolation=_LEGACY):
        try:
            content.decode(candidate.encoding)
        except UnicodeError:
            continue
        return candidate.encoding
    return None
