"""Rows that sum or pool other rows. Their arithmetic shows it; a label is only a hint."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ebayes.io.roles import ADDITIVE, Roles
from ebayes.numerics.arrays import Array, Mask, Positions

_WORDS = (
    r"(?:grand |sub[ -]?)?(?:totals?|totale|totaal|totalt|sum|summe|suma|gesamt|insgesamt|итого"
    r"|всего|合計|合计)|all|overall|mean|average|combined|pooled|summary"
)
_PLAINLY = rf"^[^\pL\pN]*(?:{_WORDS})[^\pL\pN]*(?:\(.*\)[^\pL\pN]*)?$"
_HINT = rf"(?:^|[^\pL])(?:{_WORDS}|(?:re|fe|ee|effects?) model|meta-?analysis)(?:[^\pL]|$)"
_SEARCHED = 50_000  # in a longer table, only labelled rows and the two ends are examined
_COLUMNS = 12  # of numbers, those in use first


@dataclass(frozen=True)
class _Numbers:
    values: Array
    """Rows × columns."""
    slack: Array
    """Half of each column's last digit; zero for whole numbers."""
    additive: Mask
    estimate: Array | None
    se: Array | None

    def equal(self, row: int, total: Array, count: int) -> Mask:
        cells = self.values[row]
        return np.asarray(np.abs(cells - total) <= self.slack * (count + 1) + 1e-9 * np.abs(total))

    def log_chance(self, row: int, columns: Mask) -> float:
        """That of matching by accident, from how many digits had to agree."""
        digits = (f"{abs(value):.9e}"[:11].replace(".", "") for value in self.values[row, columns])
        return -sum(np.log(max(int(text.rstrip("0") or 1), 1)) for text in digits)


def find(frame: pd.DataFrame, roles: Roles) -> tuple[Mask, Mask]:
    """The totals, and the rows that are plainly called one but are not."""
    is_total = np.zeros(len(frame), bool)
    if len(frame) < 3:
        return is_total, is_total
    kinds = [dtype.kind for dtype in frame.dtypes]
    words = frame.iloc[:, [i for i, kind in enumerate(kinds) if kind == "O"][:3]]
    titles = [str(title) for title, kind in zip(frame, kinds, strict=True) if kind in "fiu"]
    hinted, plainly = _hints(words)
    with np.errstate(all="ignore"):
        numbers = _numbers(frame, titles, roles)
        is_total |= _by_sums(numbers, hinted)
        for end in (0, len(frame) - 1):
            others = np.flatnonzero(~is_total & ~hinted & (np.arange(len(frame)) != end))
            is_total[end] |= _sums_all(numbers, end, others) or _is_fixed_effect(
                numbers, end, others
            )
        units = ~is_total & ~hinted
        for row, runs in _runs(words, np.flatnonzero(hinted & ~is_total), units):
            is_total[row] = any(_resembles(numbers, row, run, plainly[row]) for run in runs)
    return is_total, plainly & ~is_total


def _hints(words: pd.DataFrame) -> tuple[Mask, Mask]:
    """The rows whose label has a word for a total or is empty, and those that have only that."""
    import pyarrow as pa
    import pyarrow.compute as pc

    hinted, plainly = np.zeros((2, len(words)), bool)
    for position, (_, column) in enumerate(words.items()):
        text = pa.array(column.astype(object).where(column.notna(), "").astype(str))
        near = np.asarray(pc.match_substring_regex(text, _HINT, ignore_case=True))
        if near.mean() <= 0.5:
            hinted |= near
            plainly |= np.asarray(pc.match_substring_regex(text, _PLAINLY, ignore_case=True))
        if not position and (empty := column.isna().to_numpy()).mean() < 0.5:
            hinted |= empty
    return hinted, plainly


def _numbers(frame: pd.DataFrame, titles: list[str], roles: Roles) -> _Numbers:
    ordered = sorted(titles, key=lambda title: not roles.plays(title, roles.named))[:_COLUMNS]
    values = frame[ordered].to_numpy(dtype=float, na_value=np.nan).reshape(len(frame), len(ordered))
    slack, head = np.zeros(len(ordered)), np.nan_to_num(values[:1000])
    for digits in range(6, -1, -1):
        rounded = np.all(np.abs(np.round(head, digits) - head) <= 1e-12 * np.abs(head), axis=0)
        slack[rounded] = 0.5 * 10.0**-digits * (digits > 0)

    def column(*keys: str) -> Any:
        at = [i for i, title in enumerate(ordered) if roles.plays(title, keys)]
        return values[:, at[0]] if at else None

    estimate, se, lower, upper = column("estimate"), column("se"), column("lower"), column("upper")
    if estimate is not None and roles.named.get("log"):
        estimate, lower, upper = (v if v is None else np.log(v) for v in (estimate, lower, upper))
    if (variance := column("var")) is not None:
        se = np.sqrt(variance)
    elif lower is not None and upper is not None:
        se = (upper - lower) / 3.92
    additive = np.array([roles.plays(title, ADDITIVE) for title in ordered], bool)
    return _Numbers(values, slack, additive, estimate, se)


def _by_sums(numbers: _Numbers, hinted: Mask) -> Mask:
    """Totals and subtotals that stand above their rows, or below."""
    values, is_total = numbers.values, np.zeros(len(hinted), bool)
    usable = ~np.any(values < 0, axis=0) & np.isfinite(np.nansum(values, axis=0))
    usable &= numbers.additive if numbers.additive.any() else numbers.slack == 0
    keys = sorted(np.flatnonzero(usable).tolist(), key=lambda key: -np.nansum(values[:, key]))[:2]
    for key in keys[: 1 if numbers.additive.any() else 2] if len(values) <= _SEARCHED else ():
        for order in (np.arange(len(values)), np.arange(len(values))[::-1]):
            sums, chance, loose = _collapsed(numbers, key, order, hinted, np.inf)
            # Accidents are common among small numbers, but they do not account for every row.
            if loose or len(sums) < 2 or chance > np.log(1e-4):
                sums = _collapsed(numbers, key, order, hinted, np.log(1e-7 / len(values)))[0]
            is_total[sums] = True
    return is_total


def _collapsed(
    numbers: _Numbers, key: int, order: Positions, hinted: Mask, most: float
) -> tuple[list[int], float, int]:
    """A row that equals the last few on a stack takes their place, if its log chance is low.

    Gives those rows, the log chance of them all, and how many other rows are left on the stack.
    """
    values, sums, chance = np.nan_to_num(numbers.values), [], 0.0
    running, ladder = np.zeros((len(order) + 1, values.shape[1])), [0.0]
    plain: list[bool] = []
    for row, label in zip(order.tolist(), values[order, key].tolist(), strict=True):
        height, is_sum = len(plain), False
        reach = numbers.slack[key] * min(height + 1, 20) + 1e-9 * label
        low, high = bisect_left(ladder, ladder[-1] - label - reach), ladder[-1] - label + reach
        for start in islice(range(low, min(bisect_right(ladder, high), height)), 20 * (label > 0)):
            if height - start == 1 and not hinted[row]:
                continue  # the subtotal of a single row repeats it, but so does any tie
            same = numbers.equal(row, running[height] - running[start], height - start)
            if not same[numbers.additive].all():
                continue
            odds = numbers.log_chance(row, shown := same & (values[row] != 0))
            if is_sum := hinted[row] or (odds < most and (shown.sum() > 1 or np.isinf(most))):
                sums.append(row)
                chance, height = chance + odds, start
                del ladder[start + 1 :], plain[start:]
                break
        running[height + 1] = running[height] + values[row]
        ladder.append(ladder[-1] + label)
        plain.append(not is_sum)
    return sums, chance, sum(plain)


def _sums_all(numbers: _Numbers, row: int, others: Positions) -> bool:
    cells, total = numbers.values[row], np.nansum(numbers.values[others], axis=0)
    same = numbers.equal(row, total, 0) & (cells != 0)
    sure = same.sum() > 1 or numbers.log_chance(row, same & numbers.additive) < np.log(1e-4)
    return bool(len(others) > 3 and sure)


def _pooled(numbers: _Numbers, others: Positions) -> tuple[Array, float, float] | None:
    """The others' estimates, their mean weighted by precision, and its error."""
    if numbers.estimate is None or numbers.se is None:
        return None
    y, weight = numbers.estimate[others], numbers.se[others] ** -2.0
    y, weight = (v[np.isfinite(y) & np.isfinite(weight)] for v in (y, weight))
    return (y, weight @ y / weight.sum(), weight.sum() ** -0.5) if len(y) > 1 else None


def _is_fixed_effect(numbers: _Numbers, row: int, others: Positions) -> bool:
    if len(others) < 3 or (pooled := _pooled(numbers, others)) is None:
        return False
    assert numbers.estimate is not None
    assert numbers.se is not None
    gaps = np.array([numbers.estimate[row], numbers.se[row]]) - pooled[1:]
    return bool(np.all(np.abs(gaps) < np.clip(numbers.slack.max(), *pooled[2] * np.r_[0.01, 0.1])))


def _runs(words: pd.DataFrame, rows: Positions, units: Mask) -> Any:
    """For each labelled row, the sets of rows that it might sum."""
    every, breaks = np.flatnonzero(units), np.r_[-1, np.flatnonzero(~units), len(units)]
    alike = (
        [texts.groupby(texts, sort=False).indices for _, texts in words.items()]
        if len(rows)
        else []
    )
    for row in rows.tolist():
        at = int(breaks.searchsorted(row))
        runs = [np.arange(breaks[at - 1] + 1, row), np.arange(row + 1, breaks[at + 1])]
        for groups, label in zip(alike, words.iloc[row], strict=True):
            same = np.asarray(groups.get(label, ()), np.intp)
            runs += [same[units[same]]] if len(same) * len(rows) < 1e7 else []
        yield row, [run for run in [*runs, *[every] * (len(rows) < 50)] if len(run) > 1]


def _resembles(numbers: _Numbers, row: int, run: Positions, plainly: bool) -> bool:
    """Whether a labelled row could stand for a run, some of whose values may be withheld."""
    cells, values = numbers.values[row], numbers.values[run]
    used = numbers.additive if numbers.additive.any() else np.ones(len(cells), bool)
    seen = (~np.isnan(values)).sum(axis=0)
    total = np.nansum(values, axis=0)
    if np.isnan(cells[used]).all():
        return plainly
    same = numbers.equal(row, total, len(run)) & (cells != 0)
    more = (
        (cells >= 0.98 * total) & (cells > np.fmax.reduce(values)) & (plainly | (seen < len(run)))
    )
    average = plainly & (
        np.abs(cells - total / seen) <= np.maximum(numbers.slack, 0.02 * abs(cells))
    )
    if numbers.additive.any():
        return bool(np.all((same | more | average | np.isnan(cells))[used]))
    if (pooled := _pooled(numbers, run)) is not None:
        assert numbers.estimate is not None
        assert numbers.se is not None
        # Any usual way of pooling lands between the weighted mean and the plain one.
        (y, mean, error), value, se = pooled, numbers.estimate[row], numbers.se[row]
        reach = np.hypot(error, y.std(ddof=1) / len(y) ** 0.5) * (2 if plainly else 1)
        near = min(mean, y.mean()) - reach / 2 <= value <= max(mean, y.mean()) + reach / 2
        precise = not (se > 1.2 * reach or se < 0.5 * error)
        return bool(same.any() or (near and (precise or average[:2].all())))
    middling = np.abs(cells - total / seen) <= np.sqrt(
        np.nansum((values - total / seen) ** 2, axis=0) / seen
    )
    return bool(same.any() or (plainly and np.all(more | middling | np.isnan(cells))))
