"""How every command speaks: results on standard output, all else on standard error, and an exit status."""

import json
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import typer

from priorbeam._engine import interpreted
from priorbeam._errors import InputError, JobError, PriorbeamWarning, RequirementError


class Report:
    def __init__(self, as_json: bool, caught: list[warnings.WarningMessage]) -> None:
        self.fields: dict[str, Any] = {}
        self._as_json, self._caught = as_json, caught
        self.warnings: list[str] = []

    def flush_warnings(self) -> None:
        """Warnings wait for this, so that bad input gets one message alone."""
        for message in (str(caught.message) for caught in self._caught):
            if message not in self.warnings:
                self.warnings.append(message)
                print(f"warning: {message}", file=sys.stderr)

    def say(self, text: str, wrap: bool = True) -> None:
        if not self._as_json:
            print(textwrap.fill(text, 100) if wrap else text)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        if self._as_json:
            return
        from rich import box
        from rich.console import Console
        from rich.table import Table
        from rich.text import Text

        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        cells = [[Text(str(cell)) for cell in row] for row in rows]  # as Text, a name is never markup
        for k, title in enumerate(header):
            table.add_column(title, justify="right" if k else "left", overflow="fold")
        for row in cells:
            table.add_row(*row)
        Console(width=None if sys.stdout.isatty() else 1000).print(table)
        print()

    @contextmanager
    def progress(self, unit: str) -> Iterator[Callable[[int, int], None]]:
        """A bar that appears at the first report of (done, total)."""
        from rich.console import Console
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

        columns = (BarColumn(), MofNCompleteColumn(), unit, TimeRemainingColumn(elapsed_when_finished=True))
        bar = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
        task = bar.add_task(unit)

        def update(done: int, total: int) -> None:
            self.flush_warnings()
            bar.update(task, completed=done, total=total)
            bar.start()

        try:
            yield update
        finally:
            if bar.live.is_started:
                bar.stop()


@contextmanager
def reporting(as_json: bool, compile_solver: bool = False) -> Iterator[Report]:
    """Run a command's body. Only long jobs repay compiling the solver."""
    with warnings.catch_warnings(record=True) as caught, nullcontext() if compile_solver else interpreted():
        warnings.simplefilter("always", PriorbeamWarning)
        report, status = Report(as_json, caught), 0
        try:
            yield report
        except (InputError, JobError, MemoryError) as error:
            message = (
                "there is not enough memory for this job" if isinstance(error, MemoryError) else str(error)
            )
            status, report.fields = 2 if isinstance(error, InputError) else 1, {"error": message}
            if isinstance(error, RequirementError):
                report.fields["best_deg"] = error.best_deg
        if status != 2:
            report.flush_warnings()
    if as_json:
        print(json.dumps(report.fields | {"warnings": report.warnings}, allow_nan=False))
    if status:
        print(f"error: {report.fields['error']}", file=sys.stderr)
        raise typer.Exit(status)


def degrees(value: float) -> str:
    return f"{value:#.3g}°" if value < 100 else f"{value:.0f}°"


def with_interval(value: float, interval: Sequence[float]) -> str:
    return f"{degrees(value)} ({interval[0]:#.3g} to {interval[1]:#.3g})"
