"""A user's own PyMC model, with a row for each entry of the variable that holds its units."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ebayes.core.display import printable
from ebayes.core.likelihood import Likelihood
from ebayes.core.model import Model
from ebayes.core.priors import Prior
from ebayes.data.errors import InputError, counted, listing
from ebayes.data.rows import Rows
from ebayes.terms.design import fixed_design


@dataclass(frozen=True)
class Source:
    hyper: tuple[str, ...]
    units: str
    equations: Mapping[str, str]
    """Each variable as PyMC prints it."""
    notes: tuple[str, ...] = ()
    graph: Any = None
    """A copy of the `pymc.Model`; None in a fit that was loaded."""
    compiled: dict[str, Any] = field(default_factory=dict, compare=False)
    effects: Mapping[str, Rows] = field(default_factory=dict)
    """The variables of `Fit.effects`, with their labels."""
    priors: tuple[str, ...] | None = None
    """The potentials that are hyperpriors; None if the user has not said."""
    reserved: tuple[str, ...] = ()
    """Hyperparameters that keep their priors if the data alone cannot identify them."""
    scaled: tuple[str, ...] = ()
    """The arrays that a random scale multiplies, as it does non-centred effects."""
    locations: tuple[str, ...] = ()
    """The hyperparameters that `quadrature` integrates out with the effects."""
    coords: Mapping[str, Any] = field(default_factory=dict)


class ImportedModel(Model):
    """Its likelihood only holds the raw values, if there are any, for the tables and the risks."""

    imported = True
    source: Source

    def __init__(self, raw: Likelihood, prior: Prior[Any], source: Source) -> None:
        super().__init__(raw, prior, fixed_design(0 * raw.informative.astype(float)))
        self.source, self.name_of_units = source, source.units

    def graph(self, use: str) -> Any:
        if self.source.graph is None:
            raise InputError(
                f"{use} needs the PyMC model, which a saved fit does not keep. Build it again, and "
                "pass it through eb.from_pymc."
            )
        return self.source.graph

    def notes(self) -> tuple[str, ...]:
        return self.source.notes

    def __repr__(self) -> str:
        source, each = self.source, f" × {self.rows.width}" * (self.rows.categories is not None)
        units = counted(len(self) // self.rows.width, "unit")
        return printable(f"PyMC({source.units}: {units}{each}, hyper {listing(source.hyper)})")


def as_imported(model: Model) -> ImportedModel:
    assert isinstance(model, ImportedModel)
    return model


def need_raw_values(model: Model, use: str) -> None:
    if model.imported and not model.informative.any():
        raise InputError(f"{use} needs the raw values. Give `observed=` and `se=` to eb.from_pymc.")
