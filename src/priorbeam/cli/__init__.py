"""Thin commands that parse, call and print. They import the numerical code only when they run."""

import io
import sys
from typing import Annotated

import typer

from priorbeam import __version__
from priorbeam.cli import designing, sensing, studying

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)

for command in (
    designing.example,
    designing.design,
    designing.evaluate,
    sensing.estimate,
    sensing.sense,
    studying.study,
    studying.reproduce,
    designing.export,
):
    app.command()(command)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"priorbeam {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Design beam sequences for MIMO sensing in clutter, and turn their echoes into angles."""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # not every console has ° and √
    app(prog_name="priorbeam")
