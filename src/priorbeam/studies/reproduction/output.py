"""Where an experiment puts what it makes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from matplotlib.figure import Figure

from priorbeam.files.tables import write_table
from priorbeam.plots.style import legend_below, save


@dataclass(frozen=True)
class Experiment:
    folder: Path
    name: str
    quick: bool
    jobs: int | None
    files: list[Path] = field(default_factory=list)

    def figure(self, figure: Figure) -> None:
        if not figure.legends:
            legend_below(figure)
        self.files.append(self.folder / f"{self.name}.png")
        save(self.files[-1], figure)

    def numbers(self, header: Sequence[str], rows: Iterable[Sequence[object]], suffix: str = "") -> None:
        self.files.append(self.folder / f"{self.name}{suffix}.csv")
        write_table(self.files[-1], header, rows)

    def study_folder(self, part: str) -> Path:
        return self.folder / ("quick-studies" if self.quick else "studies") / f"{self.name}-{part}"
