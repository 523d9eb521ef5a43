"""Real data sets from the literature. `CREDITS` says what each is and where it comes from."""

from pathlib import Path
from types import MappingProxyType

import pandas as pd

from ebayes.data.errors import check_choice

__all__ = ["CREDITS", "load", "names"]

_FOLDER = Path(__file__).parent

CREDITS = MappingProxyType(
    {
        "aggregate_gradation": "Mean change in 11 sieve fractions over 30 samples. "
        "Kuo (1982), tables 51 and 56.",
        "aggregate_gradation_covariance": "The covariance of one such sample, on 29 degrees of "
        "freedom. Kuo (1982), part VIII.",
        "baseball": "18 batters after 45 at bats in 1970, and the rest of their season. "
        "Efron and Morris (1975), table 1.",
        "bcg": "Tuberculosis in 13 trials of the BCG vaccine. Colditz and others (1994), as in the "
        "R package metadat.",
        "chi_square_sizes": "Simulated and exact sizes of Pearson's test. "
        "Efron and Morris (1975), table 5.",
        "eight_schools": "Effects of coaching in eight schools. Rubin (1981).",
        "exam": "Exam and reading scores of 4,059 pupils in 65 London schools, standardised. "
        "Goldstein and others (1993), as in the R package mlmRev.",
        "grouse_ticks": "Ticks on 403 grouse chicks, in broods, in locations. Elston and others "
        "(2001), as in the R package lme4.",
        "heart_transplants": "Days survived after a heart transplant. Efron (1979), table 4.",
        "highway_accidents": "Accidents on 24 kinds of Michigan road, 1971-75. traffic_exposure "
        "is segments × daily traffic × 5; the last column is the printed proportion × "
        "segment_years, rounded. Kuo (1982), tables 5, 18 and 30.",
        "infant_deaths": "Sudden infant deaths in the 100 counties of North Carolina, 1974-78. "
        "Cressie and Read (1985), as in the R package spData.",
        "infant_deaths_neighbours": "The pairs of those counties that are neighbours. Cressie and "
        "Read (1985), as in the R package spData.",
        "law_schools": "Mean test scores and grades at law schools. Efron (1979), table 1.",
        "lip_cancer": "Lip cancer in 56 Scottish districts. Clayton and Kaldor (1987), as in the "
        "R package SpatialEpi.",
        "magnesium": "Deaths in 16 trials of magnesium after a heart attack. Egger and others "
        "(2001), as in the R package metadat.",
        "mice": "Cell counts in two small groups of mice. Efron (1979), section 1.",
        "microbe_swabs": "Microbes counted on swabs. Efron (1979), table 3.",
        "milk": "Spending on milk in 43 small areas. Arora and Lahiri (1997), as in the R "
        "package sae.",
        "oats": "Yields in a split plot, with some rows left out to unbalance it. Yates (1935), as "
        "in the R package nlme.",
        "periodontal": "Two correlated outcomes in five trials. Berkey and others (1998).",
        "pumps": "Failures of ten pumps. Gaver and O'Muircheartaigh (1987).",
        "radon": "Radon in 919 Minnesota homes. A survey by the US EPA, as in Gelman and Hill "
        "(2007).",
        "rat_tumors": "Tumours in 71 control groups of rats. Tarone (1982), as in Gelman and "
        "others, Bayesian Data Analysis.",
        "recidivism": "100 effects from 17 studies. Assink and Wibbelink (2016), as in the R "
        "package metadat.",
        "salamanders": "Salamanders of seven kinds, counted at 23 stream sites. Price and others "
        "(2016), as in the R package glmmTMB.",
        "seizures": "Seizures of 59 people with epilepsy at four visits. Thall and Vail (1990), as "
        "in the R package MASS.",
        "sleep": "Reaction times of 18 people over ten days of little sleep. Belenky and others "
        "(2003), as in the R package lme4.",
        "toxoplasmosis": "Relative prevalence in 36 cities of El Salvador. Remington and others "
        "(1970), as in Efron and Morris (1975), table 3.",
        "truck_noise": "Peak noise of trucks by axles and speed; the pooled variance is 7.051 on "
        "512 degrees of freedom. Kuo (1982), tables 14 and 47.",
        "wine": "The bitterness of wine, as nine judges rated it; bitterness is their score of 0 "
        "to 100, moved inside (0, 1). Randall (1989), as in the R package ordinal.",
    }
)


def names() -> list[str]:
    """The names that `load` takes."""
    return list(CREDITS)


def load(name: str) -> pd.DataFrame:
    """A fresh copy of a data set, with its credit in `attrs["credit"]`."""
    frame = pd.read_csv(_FOLDER / f"{check_choice('data set', name, CREDITS)}.csv")
    frame.attrs["credit"] = CREDITS[name]
    return frame
