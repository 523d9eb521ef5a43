"""Where the table is in a grid of cells: its header, its rows, and the notes around it."""

import re
from collections import Counter
from itertools import pairwise

import numpy as np

from ebayes.data.errors import InputError, counted, listing
from ebayes.data.missing import MISSING
from ebayes.io.grid import Grid
from ebayes.io.numbers import is_number
from ebayes.io.roles import Roles
from ebayes.numerics.arrays import Positions

_REMARK = re.compile(
    r"[#*†‡§©¹²³`]|-{3}|_{3}|={3}|\[\w{1,2}\] |\(\w\) |[0-9]{1,2}[.)] |[\w ]{1,30}:( |$)"
    r"|(sources?|(foot)?notes?|quelle|fuente|generated|exported|printed|end of)\b"
    r"|\(?[0-9,]+ (rows?|records?)\b",
    re.IGNORECASE,
)
_RULE = re.compile(r"[-=+:_ ]*[-=_]{3}[-=+:_ ]*")
_TOP = 200  # rows, among which the header is sought


def find_table(
    grid: Grid, name: str, header: int | None, roles: Roles, row_names: bool = False
) -> tuple[Grid, list[str], list[str]]:
    """The table's cells, its columns' names, and a note for any row that was passed over.

    With `row_names`, a header that is one name short belongs to the later columns, as R writes it.
    """
    kept = np.flatnonzero(grid.filled.any(axis=1))
    rules = [i for i in kept[:5] if all(_RULE.fullmatch(c) for c in grid.row(i) if c)]
    grid = grid.take(np.setdiff1d(kept, rules) if rules else kept)
    count, lines = grid.filled.sum(axis=1), grid.lines
    if header is not None and header not in lines:
        raise InputError(f"{name}: row {header} is empty or absent. Check `header=`.")
    start = _header(grid, count[:_TOP]) if header is None else int(lines.searchsorted(header))
    stop = _end(grid, count, start)
    if stop - start < 2:
        raise InputError(
            f"{name} has no data. Give a row of column names, then a row for each unit."
        )
    names = grid.row(start)
    if (
        header is None
        and all(is_number(text) for text in names if text)
        and not all(text.isdigit() for text in names if text)
    ):
        raise InputError(
            f"{name}, row {lines[start]}: these are numbers, not column names. "
            f"Add a row of names, or give `header=`."
        )
    notes, length = [], int(grid.lengths[start])
    again = _repeats(grid, start, stop)
    top, first, names = _two_rows(grid, start, stop, names, header is None)
    body = np.setdiff1d(np.arange(first, stop), again) if again else np.arange(first, stop)
    if first > top + 1:
        notes.append(f"{name}: rows {lines[top]} and {lines[top + 1]} together name the columns.")
        length, lower = int(grid.lengths[top:first].max()), grid.row(top + 1)
        for i, below in enumerate(lower):  # a flag may use the lower name alone, if that is enough
            if (
                below
                and lower.count(below) == 1
                and roles.names(below)
                and not roles.names(names[i])
            ):
                names[i] = below
    elif row_names and _has_row_names(grid, body, length):
        names, length = ["", *names[:-1]], length + 1
        notes.append(f"{name}: each row starts with its name, which is read as 'column 1'.")
    _check_lengths(grid, body, names, length, name, lines[start])
    for where, part in (
        ("above the table", lines[: top if header is None else 0]),
        ("of notes below the table", lines[stop:]),
        ("repeating the header", lines[again]),
    ):
        if len(part):
            notes.append(
                f"{name}: passed over {counted(len(part), 'row')} {where} ({listing(part, 5)})."
            )
    used = np.flatnonzero(grid.filled[body].any(axis=0) | np.array([*map(bool, names)]))
    names = [" ".join(names[i].split()) or f"column {i + 1}" for i in used]
    return grid.take(body, used), names, notes


def _check_lengths(
    grid: Grid, body: Positions, names: list[str], length: int, name: str, header: int
) -> None:
    named = max(i for i, text in enumerate(names) if text) + 1
    bad = (grid.lengths[body] < named) | grid.filled[body, length:].any(axis=1)
    if bad.any():
        row = body[bad.argmax()]
        raise InputError(
            f"{name}, row {grid.lines[row]}: {counted(int(grid.lengths[row]), 'cell')}, but row "
            f"{header} names {counted(named, 'column')}. Give every row all its cells and quote "
            "text that holds a separator, or check `header=` and `delimiter=`."
        )


def _header(grid: Grid, count: Positions) -> int:
    """The first row that is about as full as the table, unless a likelier one follows it."""
    if not len(grid):
        return 0
    wide = count[count > 1]  # notes may outnumber the table's rows
    usual = int(np.quantile(wide if len(wide) > 2 else count, 0.75, method="higher"))
    full = np.flatnonzero(count >= min(usual, max(2, usual / 2 + 0.1)))
    for row, following in pairwise(full.tolist()):
        set_apart = grid.lines[following] > grid.lines[row] + 1 or count[following] > count[row] + 1
        is_title = set_apart or _REMARK.match(grid.row(row)[0])
        wordy = not any(map(is_number, grid.row(following))) and count[following] >= count[row]
        if not (is_title and wordy and following < len(grid) - 1):
            return int(row)
    return int(full[0])


def _two_rows(
    grid: Grid, start: int, stop: int, names: list[str], look_up: bool
) -> tuple[int, int, list[str]]:
    """Where the header starts, where the data start, and the names."""
    above = start > 0 and look_up and grid.lines[start - 1] == grid.lines[start] - 1
    if above and _has_twice(names) and grid.filled[start - 1, 1:].any():
        return start - 1, start + 1, _joined(grid.row(start - 1), names)
    if stop - start < 3:
        return start, start + 1, names
    lower, data = grid.row(start + 1), grid.row(start + 2)
    over_numbers = [text for text, cell in zip(lower, data, strict=True) if is_number(cell)]
    if not lower[0] and data[0] and set(lower) <= {"", "-", "–", "—"}:
        return start, start + 2, names  # a row for units of measure, where there are none
    over_numbers = [text for text in over_numbers if text not in ("-", "–", "—")]
    spanning = _has_twice(names) or any(b and not a for a, b in zip(names, lower, strict=True))
    years = spanning and not lower[0]
    if not any(over_numbers) or not all(_is_name(text, years) for text in over_numbers if text):
        return start, start + 1, names
    if spanning and (not lower[0] or len(set(over_numbers)) > 1):
        return start, start + 2, _joined(names, lower)
    if not lower[0] or all(re.fullmatch(r"\(.*\)|\[.{2,}\]|", text) for text in over_numbers):
        return start, start + 2, names  # the second row gives the units of measure
    return start, start + 1, names


def _is_name(text: str, years: bool) -> bool:
    if is_number(text):
        return years and bool(re.fullmatch(r"(19|20)[0-9]{2}", text))
    return text.lower() not in MISSING and not re.match(r"[<>≤≥]", text)


def _has_twice(names: list[str]) -> bool:
    return any(text and times > 1 for text, times in Counter(names).items())


def _joined(upper: list[str], lower: list[str]) -> list[str]:
    """A name in the upper row spans the empty cells to its right."""
    joined, span = [], ""
    for position, (top, cell) in enumerate(zip(upper, lower, strict=True)):
        span = top or (span if position and lower[position - 1] else "")
        joined.append(f"{span} {cell}".strip() if cell and cell != top else top)
    return joined


def _has_row_names(grid: Grid, body: Positions, length: int) -> bool:
    if length < 2 or not (grid.lengths[body] == length + 1).all():
        return False
    distinct = len(grid.column(0).take(body).unique()) == len(body)
    return bool(distinct and grid.filled[body, length].any())


def _repeats(grid: Grid, start: int, stop: int) -> list[int]:
    """Rows that repeat the header, as where files or printed pages were joined."""
    import pyarrow.compute as pc

    names, same = grid.row(start), np.ones(len(grid), bool)
    if any(map(is_number, names)) or grid.width < 2:
        return []
    for position, text in enumerate(names[:5]):
        same &= np.asarray(pc.equal(grid.column(position), text))
    return [i for i in np.flatnonzero(same[:stop]).tolist() if i > start and grid.row(i) == names]


def _end(grid: Grid, count: Positions, start: int) -> int:
    """Rows at the end that hold no data are notes, from the first that is set apart or marked.

    Until then they are units whose values are missing.
    """
    stop = end = len(grid)
    if not end or count[start] < 2:
        return stop
    longest = max(len(grid.row(i)[0]) for i in range(start, min(start + 3, end)))
    while end - 1 > start + 1:
        cells, gap = grid.row(end - 1), np.diff(grid.lines[end - 3 : end])
        text, short = next(filter(None, cells)), grid.lengths[end - 1] < grid.lengths[start]
        marked, words = bool(_REMARK.match(text)), len(text.split())
        sentence = words > 3 and (short or len(text) > 20 + longest)
        full = count[end - 1] >= count[start] - 1 and not short
        numbers = sum(map(is_number, cells))
        if count[end - 1] > 1 and numbers > (0 if full else 1 if marked or sentence else 0):
            break
        if count[end - 1] > 1 and full and not (marked and words > 1):
            break
        end -= 1
        if marked or sentence or (gap[-1] > gap[0] and words > 1 and not is_number(text)):
            stop = end
    return stop
