"""Users' text files, however they were saved, and numbers, however they are spelt."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from ..runtime.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\x1a"))
_LOOKALIKES = {**dict.fromkeys(map(ord, "−–‐‑‒"), "-"), **dict.fromkeys(map(ord, "\xa0\u202f\u2009\u3000"), " ")}
_LOOKALIKES |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}
_REAL = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_NUMBER = re.compile(rf"[+-]?{_REAL}|(?:[+-]?{_REAL}(?=[+-]))?[+-]?(?:{_REAL})?j", re.ASCII)


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    try:
        if path.exists() and not (path.is_file() or path.is_fifo()):
            raise InputError(f"cannot read {path}: it is a folder or a device, not a file")
        with path.open("rb") as stream:
            yield stream
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None


def read_bytes(path: Path, count: int = -1) -> bytes:
    with _opened(path) as stream:
        return stream.read(count)


def read_pieces(path: Path) -> Iterator[bytes]:
    """The bytes of a file that may be too large to hold."""
    with _opened(path) as stream:
        while piece := stream.read(1 << 20):
            yield piece


def read_text(path: Path) -> str:
    """The text with plain line ends, spaces and minus signs, and without the fence of a pasted code block."""
    data = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) // 3:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Any code page agrees on the ASCII that numbers and formulas are made of; another letter fails where it stands.
        text = data.decode("cp1252", errors="replace") if encoding == "utf-8" else "\0"
    if "\0" in text:
        raise InputError(f"{path} is not a text file, or is cut short; give a text file, saved as UTF-8")
    text = re.sub("\r*\n|\r", "\n", unicodedata.normalize("NFC", text).translate(_INVISIBLE | _LOOKALIKES))
    return re.sub(r"(?m)^```\w* *$", "", text)


def may_separate_thousands(cell: str) -> bool:
    """Whether the comma could be read either way, as in 1,250."""
    return bool(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell))


def plain_number(cell: str, decimal_comma: bool = False) -> str | None:
    """Python's spelling of a number written for Fortran, MATLAB or a spreadsheet; None if it is not a number."""
    text = unicodedata.normalize("NFKC", cell).strip().lower() if not re.search("[⁰-₟²³¹]", cell) else "?"
    if not decimal_comma and (pair := re.fullmatch(r"\(([^,]+),([^,]+)\)", text)):
        text = f"{pair[1]}+{pair[2]}j"
    text = re.sub(r"\s*([+-])\s*", r"\1", text.removeprefix("(").removesuffix(")").strip()).replace("+-", "-")
    text = re.sub(r"\*?[ij]$", "j", text.replace("d", "e").replace(",", "." if decimal_comma else ","))
    return text if _NUMBER.fullmatch(text) else None
