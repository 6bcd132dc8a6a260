"""Clocks, workers and Markdown tables."""

import json
import os
import subprocess
import sys
import time
from itertools import chain
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from priorbeam._errors import quietly
from priorbeam._threads import blas_threads
from priorbeam.plots.style import legend_below, save

TIMED = ("one-target", "two-targets", "two-gaussian", "scatterer-inside")


def timed(function, *arguments, **options):
    """Seconds, and the result."""
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


_LAUNCH = """import resource, subprocess, sys
status = subprocess.call(sys.argv[1:], stderr=subprocess.DEVNULL)
print(status, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
"""A child's peak memory counts its parent's too, so each command is started by this small process."""


def run_command(line, folder, variables=None):
    """The exit status, the peak megabytes, the seconds and the JSON of one command."""
    command = [sys.executable, "-c", _LAUNCH, sys.executable, "-m", "priorbeam", *line.split(), "--json"]
    environment = os.environ | (variables or {})
    seconds, output = timed(subprocess.check_output, command, cwd=folder, text=True, env=environment)
    fields, ending = output.splitlines()
    status, peak = map(int, ending.split())
    return status, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024), seconds, json.loads(fields)


def medians(functions, repeats):
    """Each function's median time. They take turns, so that a busy machine slows them alike."""
    return np.median([[timed(function)[0] for function in functions] for _ in range(repeats)], axis=0)


def geometric_mean(values):
    return np.exp(np.mean(np.log(values), axis=0))


def _in_worker(function, item):
    with quietly(), blas_threads():
        return function(item)


def on_all_cores(function, items):
    return Parallel(-1)(delayed(_in_worker)(function, item) for item in items)


def _cell(value):
    if not isinstance(value, float):
        return str(value)
    return "–" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"


def table(header, rows):
    print()
    for row in chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def save_figure(name, figure):
    """Into the manual."""
    if not figure.legends:
        legend_below(figure)
    save(Path(__file__).parents[1] / "docs" / "figures" / f"{name}.png", figure)
