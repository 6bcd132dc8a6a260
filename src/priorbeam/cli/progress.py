"""A bar on standard error. On a terminal, a job that counts nothing still shows that it is working."""

import sys
import threading
from collections.abc import Callable
from typing import Any

_PATIENCE = 1.5
"""Seconds before a job is worth a bar."""


class Progress:
    def __init__(self, before_showing: Callable[[], None]) -> None:
        self._before_showing, self._lock = before_showing, threading.Lock()
        self._bar: Any = None
        self._task: dict[str, Any] = {"description": "working", "total": None}
        self._timer, self._stopped = threading.Timer(_PATIENCE, self._show), False
        self._timer.daemon = True
        if sys.stderr.isatty():
            self._timer.start()

    def counting(self, unit: str, always: bool = False) -> Callable[[int, int], None]:
        """A function of (done, total). The bar `always` appears, or only for a long job on a terminal."""

        def update(done: int, total: int) -> None:
            self._task = {"description": f"{done:,}/{total:,} {unit}", "completed": done, "total": total}
            if always or self._bar:
                self._before_showing()
                self._show()

        return update

    def _show(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

        with self._lock:
            if self._stopped:
                return
            if self._bar is None:
                columns = BarColumn(), "{task.description}", TimeElapsedColumn(), TimeRemainingColumn()
                console = Console(stderr=True)
                self._bar = Progress(
                    *columns, console=console, redirect_stdout=False, transient=console.is_terminal
                )
                self._bar.add_task("", total=None)
                self._bar.start()
            self._bar.update(self._bar.task_ids[0], **self._task)

    def stop(self) -> None:
        self._timer.cancel()
        with self._lock:
            if self._bar and not self._stopped:
                self._bar.stop()
            self._stopped = True
