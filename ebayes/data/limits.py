"""Limits that refuse a request before it takes the machine's memory. docs/limits.md lists them."""

from ebayes.data.errors import InputError

FILE_BYTES = 2_000_000_000
COLUMNS = 10_000
CATEGORIES = 200
JOINT_VARIABLES = 3_000
ERROR_BLOCK = 200
RATINGS = 30
CORRELATED_UNITS = 5_000
CROSSED_EFFECTS = 12_000
SLOPES = 20
PENALISED_EFFECTS = 2_000  # of a term that is given by its columns and its penalty
NEIGHBOUR_PAIRS = 5_000_000
PERIODS = 5_000_000
SMOOTH_PERIODS = 3_000
DRAWS = 1_000_000
NESTING = 50
FORMULA_CHARACTERS = 10_000
FORMULA_COLUMNS = 500
FORMULA_CELLS = 400_000_000


def check(place: str, needed: float, limit: int, what: str, cure: str) -> None:
    if needed > limit:
        start = f"{place}: this" if place else "This"
        size = f"{needed:,.0f}" if needed < 1e15 else "over 10¹⁵"
        raise InputError(f"{start} needs {size} {what}, and the limit is {limit:,}. {cure}")
