"""From a file's bytes to lines of words, and from words to numbers."""

import codecs
import gzip
import io
import re
import zlib
from array import array
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

MAX_CELLS = 50_000_000
MAX_BYTES = 2**31  # of one file, once it is decompressed

_ENCODINGS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_WORD = re.compile(r"""'[^']*'|"[^"]*"|--|[/#]|(?:[^\s/#'",;-]|-(?!-))+""")
_PLAIN_LINE = re.compile(r"(?!.*--)[\d\s.eE+-]*", re.ASCII)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_NUMERIC_START = re.compile(r"[+-]?\.?\d")
_DIGITS_AROUND_COMMA = re.compile(r"\d,\d")
_INVISIBLE = str.maketrans({"\ufeff": " ", "\u200b": " ", "\x1a": " ", "\u2212": "-"})


class Line(NamedTuple):
    """The words of a line up to its comment. A slash ends a record, and the line with it."""

    path: Path
    number: int
    words: list[str]
    ends_record: bool
    is_plain: bool = False  # nothing but digits, signs, points and exponents
    bare_comma: str | None = None  # the line, if a comma between digits could be a decimal comma

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.number}: {message}")


def is_numeric(word: str) -> bool:
    return bool(_NUMERIC_START.match(word))


def read_lines(path: Path) -> Iterator[Line]:
    """The lines that hold a word or a slash."""
    for number, text in enumerate(io.StringIO(_read_text(path), newline=None), start=1):
        if _PLAIN_LINE.fullmatch(text):
            line = Line(path, number, text.split(), ends_record=False, is_plain=True)
        else:
            line = _split(path, number, text.translate(_INVISIBLE))
        if line.words or line.ends_record:
            yield line


def _split(path: Path, number: int, text: str) -> Line:
    words, end, ends_record = [], len(text), False
    for match in _WORD.finditer(text):
        if match[0] in ("--", "#", "/"):
            end, ends_record = match.start(), match[0] == "/"
            break
        words.append(match[0].strip("'\"").strip())
    data = text[:end].strip()
    # "1.5,2.5" can only be a list, but "1,5 2,5" and "1,234.5 2.0" mix separators and could be anything.
    fields = data.strip(",").split(",")
    is_list = "." in data and all(len(re.findall(r"[^\s;]+", field)) == 1 for field in fields)
    doubtful = _DIGITS_AROUND_COMMA.search(data) and not is_list
    return Line(path, number, [word for word in words if word], ends_record, bare_comma=data if doubtful else None)


def _read_text(path: Path) -> str:
    too_large = ValueError(f"{path} is larger than the limit of {MAX_BYTES:,} bytes")
    if path.stat().st_size > MAX_BYTES:
        raise too_large
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(io.BytesIO(data)) as stream:
                parts, size = [], 0
                while size <= MAX_BYTES and (part := stream.read(2**24)):
                    parts.append(part)
                    size += len(part)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{path} is a truncated or damaged gzip file: {error}") from error
        if size > MAX_BYTES:
            raise too_large
        data = b"".join(parts)
    text = _decode(data)
    if "\0" in text:
        raise ValueError(f"{path} is not a text file")
    return text


def _decode(data: bytes) -> str:
    for mark, encoding in _ENCODINGS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    for zeros, encoding in ((data[1:16:2], "utf-16-le"), (data[0:16:2], "utf-16-be")):
        if zeros and not any(zeros):
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("latin-1")  # keywords and numbers are ASCII, so the code page affects only comments


def parse_number(word: str, line: Line) -> float:
    if line.bare_comma:
        raise line.error(
            f"a comma in {line.bare_comma[:40]!r} could be a decimal comma: "
            "write decimal points, and separate values by spaces"
        )
    if not _NUMBER.fullmatch(word):
        raise line.error(f"{word[:40]!r} is not a number")
    return float(word.lower().replace("d", "e"))


def parse_repeat(word: str, line: Line) -> tuple[int, str]:
    """Split Eclipse's `N*value`. The value is empty where the file asks for a default."""
    if "*" not in word:
        return 1, word
    count, _, value = word.partition("*")
    count = count or "1"
    if not (count.isascii() and count.isdigit() and count.strip("0")):
        raise line.error(f"{word[:40]!r} does not start with a positive repeat count")
    if len(count) > 18 or int(count) > MAX_CELLS:
        raise line.error(f"the repeat count in {word[:40]!r} is past the limit of {MAX_CELLS:,} cells")
    return int(count), value


def parse_values(lines: Iterator[Line], limit: int) -> NDArray:
    """All the numbers on the lines. Repeats are expanded only once their total is known to be in the limit."""
    values = array("d")
    repeats: dict[int, int] = {}
    repeated = 0
    for line in lines:
        words = line.words
        if line.is_plain:  # most lines of a large file, so skip the checks that only name a fault
            with suppress(ValueError):
                values.fromlist(list(map(float, words)))
                words = []
        for word in words:
            count, value = parse_repeat(word, line)
            if not value:
                raise line.error(f"{word!r} asks for a default, and permeability has none")
            if count > 1:
                repeats[len(values)] = count
            values.append(parse_number(value, line))
            repeated += count - 1
        if len(values) + repeated > limit:
            raise line.error(f"there are more values than the limit of {limit:,}")
    counts = np.ones(len(values), dtype=int)
    counts[list(repeats)] = list(repeats.values())
    return np.repeat(values, counts)
