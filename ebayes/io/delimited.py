"""Delimited text: its encoding, its separator, and its cells with their line numbers."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice

from ebayes.data import limits
from ebayes.data.errors import InputError
from ebayes.io import aligned
from ebayes.io.grid import Grid

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [
    f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)
]
_LARGE = 1_000_000  # characters, from which Arrow's reader is tried first


def decode(raw: bytes, name: str, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text, and a note if its encoding had to be guessed."""
    notes, marked = [], (code for mark, code in _MARKS.items() if raw.startswith(mark))
    encoding = encoding or next(marked, None)
    if encoding is None and b"\0" in raw[:4000]:
        even, odd = (raw[side:4000:2].count(0) for side in (0, 1))
        if max(even, odd) < len(raw[:4000]) / 50:
            line = raw.count(b"\n", 0, raw.index(b"\0")) + 1
            raise InputError(f"{name}, row {line} holds a NUL character. Delete it.")
        if min(even, odd) > max(even, odd) / 10:
            raise InputError(f"{name} is not a table. Give CSV, xlsx, Parquet, Stata or JSON.")
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        try:
            text = raw.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding is not None or (
                re.search(rb"[\xc3\xc5][\x80-\xbf][ -~]|\xe2\x80[\x80-\xbf]", raw)
                and _mostly_utf8(raw)
            ):
                raise
            text = raw.decode(encoding := _code_page(raw))
            word = re.search(r"\w*[^\0-\x7f]\S{0,12}", text)
            notes.append(
                f"{name} is not UTF-8, and was read as {encoding}. If {word and word[0]!r} looks "
                "wrong, give `encoding=`."
            )
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}, row {line}: this text is not {encoding or 'UTF-8'}. Give `encoding=`."
        ) from None
    except (LookupError, ValueError):
        raise InputError(
            f"`encoding=` is {encoding!r}. Give one such as utf-8 or cp1252."
        ) from None
    return text.lstrip("\ufeff").rstrip("\x1a\0"), notes


def _mostly_utf8(raw: bytes) -> bool:
    text = raw.decode("utf-8", "replace")
    return 2 * text.count("\ufffd") < len(text) - len(text.encode("ascii", "ignore"))


def _code_page(raw: bytes) -> str:
    """The Western one, unless its text is plainly more of a muddle than another's."""
    from charset_normalizer import from_bytes

    words = re.findall(rb"[A-Za-z]*[\x80-\xff][@-~\x80-\xff]*", raw[: 10 * _LARGE])
    sample = b" ".join(list(dict.fromkeys(words))[:2000])
    guesses = list(
        from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=10, chunk_size=len(sample) + 1)
    )
    western = next((match for match in guesses if "cp1252" in match.could_be_from_charset), None)
    if not guesses or (western is not None and western.chaos <= guesses[0].chaos + 0.1):
        return "cp1252"
    return guesses[0].encoding


def grid(text: str, name: str, delimiter: str | None) -> tuple[Grid, str]:
    """The cells, and the separator."""
    declared = re.match(r'"?sep=(.)"?[,;]*(?=[\r\n])', text, re.IGNORECASE)
    if declared:
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(
        delimiter or "", delimiter
    ) or _separator(text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"`delimiter=` is {delimiter!r}. Give one character, or the word tab.")
    if delimiter == " ":
        return Grid.of_rows(*aligned.cells(text), name), delimiter
    if len(text) > _LARGE and (regular := _regular(text, delimiter)) is not None:
        return regular, delimiter
    reader, lines, rows, line = _reader(text, delimiter, strict=True), [], [], 1
    try:
        for row in reader:
            if len(row) > limits.COLUMNS:
                _check_width(f"{name}, row {line}", len(row))
            if row:
                lines.append(line)
                rows.append(row)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {line}: {error}. Check its quotation marks.") from None
    return Grid.of_rows(rows, lines, name), delimiter


def _check_width(place: str, width: int) -> None:
    limits.check(place, width, limits.COLUMNS, "columns", "Delete some.")


def check_start(raw: bytes, name: str) -> None:
    """Refuses too many columns before a large file is decoded."""
    first = re.split(rb"[\r\n]", raw[: 4 * _LARGE], maxsplit=1)[0]
    if not re.match(rb"\W*[\[{]", first):
        unquoted = re.sub(rb'"[^"]*"', b"", first)
        _check_width(f"{name}, row 1", 1 + max(map(unquoted.count, b",;\t|")))


def _reader(text: str, delimiter: str, strict: bool = False) -> "csv._reader":  # type: ignore[name-defined]
    # Spaces after a closing quotation mark are padding, not text.
    if strict and '" ' in text:
        d = re.escape(delimiter)
        text = re.sub(
            rf'((?:^|{d}) *"(?:[^"\r\n]|"")*") +(?={d}|\r|$)', r"\1", text, flags=re.MULTILINE
        )
    stream = io.StringIO(text, newline="")
    return csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _separator(text: str) -> str:
    """The one that gives the most rows of one width. Commas lose ties: they are also in numbers."""

    def regularity(delimiter: str) -> int:
        try:
            widths = Counter(map(len, islice(_reader(text[:200_000], delimiter), 200)))
        except csv.Error:
            return 0
        return max((count for width, count in widths.items() if width > 1), default=0)

    scores = {delimiter: regularity(delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=scores.__getitem__) if any(scores.values()) else ","
    return " " if aligned.regularity(text[:200_000]) > scores[best] else best


def _regular(text: str, delimiter: str) -> Grid | None:
    """A file with one whole row on every line, read on all cores."""
    import pyarrow as pa
    from pyarrow import csv as arrow

    text = text.rstrip("\r\n")
    width = text[: text.find("\n")].count(delimiter) + 1
    if width > limits.COLUMNS or f'{delimiter} "' in text:
        return None
    try:
        table = arrow.read_csv(
            pa.BufferReader(text.encode()),
            arrow.ReadOptions(autogenerate_column_names=True),
            arrow.ParseOptions(delimiter=delimiter),
            arrow.ConvertOptions(column_types={f"f{i}": pa.string() for i in range(width)}),
        )
    except pa.ArrowException:
        return None
    whole = len(table) == text.count("\n") + 1 and table.num_columns == width
    return Grid.of_columns(table.columns, len(table)) if whole else None
