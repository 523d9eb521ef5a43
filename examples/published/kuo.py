"""The four programs of Kuo (1982). His "kept" is one less the shrinkage."""

from collections.abc import Iterator

from examples.published.figure import PRINTED, Figure, run


def _factors(label: str, table: dict, fit: dict, tolerance: dict) -> Iterator[Figure]:
    found = fit["diagnostics"]
    yield Figure(f"{label}: share kept", table["kept"], 1 - found["factor"], tolerance["kept"])
    key = "improvement_percent"
    yield Figure(f"{label}: improvement, %", table[key], found[key], tolerance[key])


def highway_counts() -> Iterator[Figure]:
    """Highway accidents, counts

    Kuo (1982), part V: `ebayes fit highway_counts --target table-20`, and so on. For roads with
    over 200 observed accidents Kuo inverts the transform algebraically, which comes out 0.25 below
    the exact inverse. Table 24 prints 255.42 for 355.42; the corrected figure stands below.
    """
    case = PRINTED["highway_counts"]
    for number, table in case["tables"].items():
        fit, printed = run(f"fit highway_counts --target table-{number}"), table["expected_count"]
        yield from _factors(f"Table {number}", table, fit, case["tolerance"])
        tolerance = case["tolerance"]["expected_count"] + 0.25 * (fit["units"].observed > 200)
        yield Figure(f"Table {number}: counts", printed, fit["units"].estimate, tolerance)


def highway_proportions() -> Iterator[Figure]:
    """Highway accidents, proportions

    Kuo (1982), part VI: `ebayes fit highway_proportions --target table-32`, and so on. Kuo starts
    from proportions rounded to four places, and ebayes from whole counts. Table 39 prints
    0.0553296 for 0.0653296; the corrected figure stands below.
    """
    case = PRINTED["highway_proportions"]
    for number, table in case["tables"].items():
        fit = run(f"fit highway_proportions --target table-{number}")
        yield from _factors(f"Table {number}", table, fit, case["tolerance"])
        tolerance = case["tolerance"]["estimate"]
        yield Figure(f"Table {number}: shares", table["estimate"], fit["units"].estimate, tolerance)


def truck_noise() -> Iterator[Figure]:
    """Truck noise

    Kuo (1982), part VII: `ebayes fit truck_noise`. The variance is estimated on 512 degrees of
    freedom.
    """
    case, fit = PRINTED["truck_noise"], run("fit truck_noise")
    yield from _factors("Table 47", case, fit, case["tolerance"])
    tolerance = case["tolerance"]["estimate"]
    yield Figure("Table 47: decibels", case["estimate"], fit["units"].estimate, tolerance)


def aggregate_gradation() -> Iterator[Figure]:
    """Aggregate gradation

    Kuo (1982), part VIII: `ebayes fit aggregate_gradation --target table-51`. The covariance is
    nearly singular and is printed to only two places, so Kuo's shares kept (0.750 in table 51)
    cannot be reached from it. In their place stand the shares that the printed matrix implies.
    """
    case = PRINTED["aggregate_gradation"]
    for number, table in case["tables"].items():
        fit, label = run(f"fit aggregate_gradation --target table-{number}"), f"Table {number}"
        kept = 1 - fit["diagnostics"]["factor"]
        yield Figure(f"{label}: share kept, implied", table["kept_from_file"], kept, 0.0001)
        ours = fit["units"].estimate
        yield Figure(f"{label}: changes", table["estimate"], ours, case["tolerance"])
