"""Thin commands that parse, call and print. They import the numerical code only when they run."""

import codecs
import errno
import gc
import io
import os
import re
import signal
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from priorbeam import __version__
from priorbeam.cli import designing, devices, sensing, simulating, studying, tracking

_FOR_EACH_TARGET = {"--truth", "--range-m", "--velocity-mps"}
_NUMBER = r"[+-]?[\d.]+([eE][+-]?\d+)?"
_FAILED_WRITES = (errno.EPIPE, errno.ENOSPC, errno.EFBIG, errno.EBADF)
"""Every file that we write reports its own failure, so these can come only from standard output."""


class _Commands(TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Read `--truth 40 -15` as `--truth 40 --truth -15`, since an option takes one value."""
        spelt: list[str] = []
        for argument in args:
            option = spelt[-2:-1]
            further = set(option) & _FOR_EACH_TARGET and re.fullmatch(
                rf"{_NUMBER}(,{_NUMBER})?|nan", argument
            )
            spelt += [*option, argument] if further else [argument]
        return super().parse_args(ctx, spelt)


class _Command(TyperCommand):
    """Its help shows each argument as we spell it, without Python's types or further brackets."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [
            "[OPTIONS]",
            *(str(each.metavar) for each in self.params if each.param_type_name == "argument"),
        ]

    def get_help(self, ctx: Any) -> str:
        return re.sub(r"<(list\[)?str\]?>", lambda found: " " * len(found[0]), super().get_help(ctx))


app = typer.Typer(
    cls=_Commands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

for command in (
    designing.example,
    designing.array,
    designing.design,
    designing.evaluate,
    designing.tradeoff,
    simulating.simulate,
    sensing.estimate,
    tracking.track,
    sensing.sense,
    devices.calibrate,
    devices.export,
    studying.study,
    studying.reproduce,
    designing.warm_up,
):
    app.command(cls=_Command)(command)

_SPELLINGS = {"√BCRLB": "sqrt(BCRLB)", "°": " deg", "×": "x", "…": "...", "±": "+/-", "−": "-", "γ": "gamma"}


def _version(wanted: bool) -> None:
    if wanted:
        print(f"priorbeam {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Design beam sequences for MIMO sensing in clutter, and turn their echoes into angles."""


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """For consoles that lack a symbol."""
    assert isinstance(error, UnicodeEncodeError)
    symbol = next((each for each in _SPELLINGS if error.object.startswith(each, error.start)), "?")
    return _SPELLINGS.get(symbol, "?"), error.start + len(symbol)


def main() -> None:
    codecs.register_error("spell-out", _spell_out)
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, io.StringIO())
        elif isinstance(getattr(sys, name), io.TextIOWrapper):
            getattr(sys, name).reconfigure(errors="spell-out")
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that workers are ended too
    try:
        try:
            app(prog_name="priorbeam")
        finally:
            gc.freeze()  # or Python looks through every module for garbage as it exits
            sys.stdout.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python would fail again as it exits
        subject = error.filename or ("standard output" if error.errno in _FAILED_WRITES else "the system")
        sys.exit(f"error: {subject}: {error.strerror or error}")
