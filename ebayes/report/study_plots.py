"""Plots of risk studies and of checks on a fit."""

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ebayes.data.errors import InputError, check_choice
from ebayes.evaluation.backtest import Backtest
from ebayes.evaluation.simulation import Simulation
from ebayes.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_stein_risk(table: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """The curves of `stein_risk`."""
    style.check_table(table, "limited_unit_risk", "stein_risk")
    ax = style.axes(ax)
    names = {"risk": "all units", "unit_risk": "worst unit", "limited_unit_risk": "worst, limited"}
    ax.axhline(1, color=style.GREY, linewidth=0.8, label="raw")
    for (column, name), (color, dashes) in zip(names.items(), style.LINES, strict=False):
        ax.plot(np.sqrt(table["distance"]), table[column], dashes, color=color, label=name)
    ax.set(xlabel="Distance of the truth from the target, in standard errors", ylim=(0, None))
    ax.set_ylabel("Risk, raw = 1")
    style.legend(ax)
    return ax


def plot_simulation(result: Simulation, *, ax: "Axes | None" = None) -> "Axes":
    """P(EB closer) against the prior's variance, with two Monte Carlo errors either side."""
    if not isinstance(result, Simulation) or "variance" not in result.methods:
        raise InputError("This plot needs a simulation over several variances. Give `at=`.")
    ax, table = style.axes(ax), result.methods.query("method != 'raw'").sort_values("variance")
    for (name, of_method), (color, dashes) in zip(
        table.groupby("method", sort=False), cycle(style.LINES)
    ):
        bars = of_method["variance"], of_method["p_closer"], 2 * of_method["p_closer_se"]
        ax.errorbar(*bars, fmt="o" + dashes, color=color, markersize=3, label=style.literal(name))
    ax.axhline(0.5, color=style.GREY, linewidth=0.8)
    ax.set(xlabel="Variance of the true values", ylabel="Share of runs closer than raw")
    ax.set(xscale="log" if table["variance"].min() > 0 else "linear", ylim=(0, 1.03))
    style.legend(ax)
    return ax


def plot_backtest(result: Backtest, *, ax: "Axes | None" = None) -> "Axes":
    """Carter and Rolph's policy test: later successes among the units taken, less raw's."""
    if not isinstance(result, Backtest):
        raise InputError("This plot needs the result of eb.backtest. Call that first.")
    ax, policy = style.axes(ax), result.policy
    ax.axhline(0, color=style.GREY, linewidth=0.8, label="raw")
    for name, (color, dashes) in zip(policy.columns[2:], cycle(style.LINES)):
        gap = policy[name] - policy["raw"]
        ax.plot(policy["goal"], gap, dashes, color=color, label=style.literal(name))
    ax.set_xlabel("Goal: later trials taken, from the lowest estimate up")
    ax.set_ylabel("Later successes, less raw (fewer is better)")
    style.legend(ax)
    return ax


def plot_influence(
    table: pd.DataFrame, parameter: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """From `influence`: how far each unit moves a parameter, by default the last, the spread."""
    style.check_table(table, "influence", "influence")
    known = list(table.attrs.get("parameters", table.columns[-2:-1]))
    name = known[-1] if parameter is None else check_choice("parameter", parameter, known)
    ax, change = style.axes(ax), table[name].to_numpy()
    ax.vlines(np.arange(len(change)), 0, change, color=style.BLUE, linewidth=1.2)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    largest = np.argsort(-np.nan_to_num(np.abs(change)))[:4]
    for i, label in zip(largest, style.row_names(table.iloc[largest]), strict=True):
        ax.annotate(
            label, (i, np.nan_to_num(change[i])), (3, 0), textcoords="offset points", size=8
        )
    ax.set(
        xlabel="Units, in input order", ylabel=f"Change in {style.literal(name)} without the unit"
    )
    return ax
