"""A study's table as curves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from priorbeam.plots.style import colour, legend_below, log_axis, panels, plain

Row = Mapping[str, Any]
_AXES = {"snr_db": "SNR (dB)", "inr_db": "Interference power (dB)", "symbols": "Symbols per stage"}


def against_setting(rows: Sequence[Row], keys: Sequence[str]) -> Figure:
    """The last stage's error against the first numeric key, with a curve for each value of the others."""
    numeric = [key for key in keys if all(isinstance(row[key], int | float) for row in rows)]
    across = (numeric or keys or ["stage"])[0]
    final = [row for row in rows if row["stage"] == row["stages"]]
    return _curves(final, across, [key for key in keys if key != across])


def against_stage(rows: Sequence[Row], keys: Sequence[str]) -> Figure:
    return _curves(rows, "symbols_used", keys)


def _curves(rows: Sequence[Row], across: str, others: Sequence[str]) -> Figure:
    names = list(dict.fromkeys(row["target"] for row in rows))
    figure, grid = panels(
        -(-len(names) // 3), min(len(names), 3), width=6.4 if len(names) == 1 else 4.8, height=3.8
    )
    for axes in grid.flat[len(names) :]:
        axes.remove()
    numeric = all(isinstance(row[across], int | float) for row in rows)
    for axes, name in zip(grid.flat, names, strict=False):
        curves: dict[str, list[Row]] = {}
        for row in rows:
            if row["target"] == name:
                label = ", ".join(f"{key} = {row[key]}" for key in others) or "RMSE"
                curves.setdefault(label, []).append(row)
        for k, (label, points) in enumerate(curves.items()):
            points.sort(key=lambda row: row[across] if numeric else 0)
            x = [row[across] if numeric else str(row[across]) for row in points]
            columns = ("rmse_deg", "rmse_low_deg", "rmse_high_deg", "bound_deg")
            rmse, low, high, bound = np.array([[row[column] for column in columns] for row in points]).T
            line = "-" if numeric else "none"
            marker = "os^vDP"[k // 8 % 6]
            axes.errorbar(
                x, rmse, [rmse - low, high - rmse], color=colour(k), ls=line, marker=marker, ms=4, label=label
            )
            axes.plot(x, bound, color=colour(k), linestyle=":" if numeric else "none", marker="_")
        axes.plot([], [], "k:", marker="_", label="√BCRLB")
        axes.set(title=plain(name), ylabel="RMSE with its 95 % interval (°)")
        axes.set_xlabel(_AXES.get(across, across.replace("_", " ").capitalize()))
        if all(isinstance(row[across], int) for row in rows):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        log_axis(axes)
    legend_below(figure)
    return figure
