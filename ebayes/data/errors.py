"""The one exception for bad input, and checks of simple arguments.

Messages write an argument as `name=`. The command line shows that as the matching flag.
"""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from ebayes.numerics.arrays import Array, Seed


class InputError(ValueError):
    """Input that cannot be used. The message names the place and the cure."""


def listing(items: Iterable[object], most: int = 12) -> str:
    names = list(items)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + rest


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def unknown(kind: str, name: object, known: Iterable[object], place: str = "") -> InputError:
    """The error for a mistyped name, with the nearest known one."""
    names = {str(item).casefold(): str(item) for item in known}
    near = get_close_matches(str(name).casefold(), names, n=1)
    hint = f" Did you mean {names[near[0]]!r}?" if near else ""
    choices = f" Choose from: {listing(names.values(), 30)}." if names else " Leave it out."
    start = f"{place}: no" if place else "No"
    return InputError(f"{start} {kind} called {name!r}.{hint}{choices}")


def check_choice(kind: str, name: object, known: Iterable[str], place: str = "") -> str:
    names = list(known)
    if not isinstance(name, str) or name not in names:
        raise unknown(kind, name, names, place)
    return name


def check_share(argument: str, value: object, example: float) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"`{argument}=` is {value!r}. Give a share between 0 and 1, as {example}.")
    return float(value)


def check_positive(argument: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"`{argument}=` is {value!r}. Give a number above zero.")
    return float(value)


def check_count(argument: str, value: object, least: int, most: float = np.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"`{argument}=` is {value!r}. Give a whole number, {least} or more.")
    if int(value) > most:
        raise InputError(f"`{argument}=` is {value:,}, and the limit here is {most:,}. Give less.")
    return int(value)


def check_switch(argument: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"`{argument}=` is {value!r}. Give true or false.")
    return bool(value)


def read_amounts(argument: str, values: Any, most: float = np.inf) -> Array:
    """One or more numbers that are not negative, perhaps written as text."""
    try:
        amounts = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        amounts = np.array([np.nan])
    if amounts.ndim > 1 or not len(amounts) or not np.all((amounts >= 0) & (amounts <= most)):
        kind = "numbers" if np.isinf(most) else "finite numbers"
        raise InputError(f"`{argument}=` is {values!r}. Give {kind} of zero or more, as in 0.5, 2.")
    return amounts


def generator(seed: Seed) -> np.random.Generator:
    if seed is not None and not isinstance(seed, np.random.Generator):
        check_count("seed", seed, 0)
    return np.random.default_rng(seed)
