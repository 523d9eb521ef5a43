"""The parts of a result that cannot be changed, and those that are made when first read."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NoReturn


class FrozenDict(dict[Any, Any]):
    """A dict that prints, pickles and serialises as usual, but cannot be changed."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("A fit cannot be changed. Copy this mapping with dict() first.")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


def frozen(mapping: Mapping[Any, Any]) -> FrozenDict:
    return FrozenDict({k: frozen(v) if isinstance(v, dict) else v for k, v in mapping.items()})


class Deferred:
    """A field that may be given as a `partial`, which is called when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, fit: Any, value: Any) -> None:
        vars(fit)[self.name] = value

    def __get__(self, fit: Any, owner: type | None = None) -> Any:
        if fit is None:
            raise AttributeError(self.name)  # which tells the dataclass that it has no default
        if isinstance(value := vars(fit)[self.name], partial):
            value = vars(fit)[self.name] = value()
        return value
