"""A study's folder: what the study is, each setting's first design, and every finished batch."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from priorbeam._errors import InputError
from priorbeam._types import Complex, Real
from priorbeam.files.arrays import read_array, write_arrays
from priorbeam.files.designs import load_design, save_design
from priorbeam.files.disk import PathLike, about, make_folder, read_text, replacing
from priorbeam.files.records import FORMAT_VERSION, check_version, well_formed
from priorbeam.model.scenario import Scenario
from priorbeam.synthesis.result import Design

_OURS = ("results.csv", "error.png", "stages.png", "batches", "designs")


class StudyFolder:
    """Making one only checks the folder. Nothing is written before `claim`."""

    def __init__(self, path: PathLike, description: Mapping[str, Any]) -> None:
        self.path, self._description = Path(path), {"format_version": FORMAT_VERSION, **description}
        self._manifest = self.path / "study.json"
        if self._manifest.exists():
            with about(self._manifest), well_formed():
                stored = json.loads(read_text(self._manifest)[0])
                check_version(stored["format_version"])
                for key, value in json.loads(json.dumps(self._description)).items():
                    if stored.get(key) != value:
                        raise InputError(
                            f"this folder holds a different study, whose {key} differs; choose another"
                        )
        elif found := [name for name in _OURS if (self.path / name).exists()]:
            raise InputError(
                f"{self.path} already holds {found[0]} from something else; choose another folder"
            )

    def claim(self) -> None:
        make_folder(self.path)
        if not self._manifest.exists():
            with replacing(self._manifest) as file:
                file.write(json.dumps(self._description, indent=1).encode())
        for name in ("designs", "batches"):
            make_folder(self.path / name)

    def first_design(self, setting: int) -> tuple[Complex, Complex | None] | None:
        try:
            design = load_design(self.path / "designs" / f"{setting}.npz")
        except InputError:
            return None
        return design.precoder, design.combiner

    def save_first_design(
        self, setting: int, scenario: Scenario, precoder: Complex, combiner: Complex | None
    ) -> None:
        save_design(self.path / "designs" / f"{setting}.npz", Design(precoder, combiner, scenario))

    def _batch_path(self, setting: int, trials: range) -> Path:
        return self.path / "batches" / f"{setting}-{trials.start}.npz"

    def batch(self, setting: int, trials: range) -> Real | None:
        """None if it is missing or damaged, so that it is run again."""
        try:
            return read_array(self._batch_path(setting, trials), "outcomes")
        except InputError:
            return None

    def save_batch(self, setting: int, trials: range, outcomes: Real) -> None:
        write_arrays(
            self._batch_path(setting, trials), {"format_version": FORMAT_VERSION, "outcomes": outcomes}
        )
