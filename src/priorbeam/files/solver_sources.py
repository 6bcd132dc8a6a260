"""HFSS's far-field data (`.ffd`) and CST's far-field sources (`.ffs`), with each element where it stands.

Such a file may refer its phases to its own element, and its angles to that element's axes. An element at p
responds to the direction u with the further phase exp(+j 2π p·u / λ), as pyaedt also has it.
"""

import json
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from priorbeam._errors import InputError, about, warn
from priorbeam._types import Complex, Real
from priorbeam.files.disk import opened, read_text
from priorbeam.model.directions import AZIMUTH, ELEVATION, of_vectors, unit_vectors
from priorbeam.model.hardware import LIGHT_SPEED

SOURCE_FILES = (".ffd", ".ffs")
PYAEDT_METADATA = "pyaedt_antenna_metadata.json"
_DAMAGED = "is cut short, or is not a far field with four numbers for each direction; export it again"


class FarField(NamedTuple):
    """One element's field, over the array's own θ and φ in degrees."""

    theta: Real
    phi: Real
    components: Complex
    """Along θ and along φ, (directions, 2)."""
    place: Real | None
    """The origin of its phases in wavelengths, (3,), or None if nothing states it."""


def read_source(path: Path) -> FarField:
    lines = re.sub("[,;]", " ", read_text(path)[0]).strip().splitlines()
    starts = [k for k, line in enumerate(lines) if re.match(r"\s*(Frequency\s+\d|//\s*>>\s*Phi)", line, re.I)]
    if len(starts) > 1:
        raise InputError(f"holds {len(starts)} frequencies; export only the carrier's")
    header = lines[: starts[0] + 1 if starts else 2]
    try:
        rows = np.loadtxt(lines[len(header) :], comments="//", ndmin=2)
        return _of_hfss(header, rows, path) if path.suffix.lower() == ".ffd" else _of_cst(header, rows)
    except InputError:
        raise
    except (ValueError, IndexError):
        raise InputError(_DAMAGED) from None


def _components(parts: Real, directions: int) -> Complex:
    if parts.shape != (directions, 4):
        raise InputError(_DAMAGED)
    return parts[:, ::2] + 1j * parts[:, 1::2]


def _in_wavelengths(place_m: Real | None, frequency_hz: float | None) -> Real | None:
    if place_m is None:
        return None
    if not frequency_hz or frequency_hz < 0:
        warn(
            "a far field does not state its frequency, so its element's place in metres is left out; unless "
            "all are about one origin, export it with its frequency"
        )
        return None
    return place_m * frequency_hz / LIGHT_SPEED


def _of_hfss(header: list[str], rows: Real, path: Path) -> FarField:
    thetas, phis = (np.linspace(first, last, int(count)) for first, last, count in np.loadtxt(header[:2]))
    theta, phi = thetas.repeat(len(phis)), np.tile(phis, len(thetas))  # θ is held while φ runs
    frequency_hz = float(header[-1].split()[1]) if len(header) > 2 else None
    return FarField(
        theta, phi, _components(rows, len(theta)), _in_wavelengths(_listed_place(path), frequency_hz)
    )


def _listed_place(path: Path) -> Real | None:
    """The place in metres that a file beside this `.ffd` gives its element."""
    places = {}
    for listing in sorted(path.parent.glob("*")):
        with about(listing.name):
            if (place := _places_in(listing).get(path.stem.lower())) is not None:
                places[listing.name] = place
    if len(places) > 1 and np.ptp(list(places.values()), axis=0).max() > 1e-6:
        raise InputError(
            f"{' and '.join(places)} give it different places; remove the one that is out of date"
        )
    return next(iter(places.values()), None)


def _places_in(listing: Path) -> dict[str, Real]:
    """Each `.ffd` file's place by its stem, if this is HFSS's list of elements or pyaedt's metadata."""
    try:
        if listing.name.lower().endswith(PYAEDT_METADATA):
            elements = json.loads(read_text(listing)[0])["element_pattern"].values()
            entries = [(each["file_name"], each["location"]) for each in elements]
        elif listing.suffix.lower() == ".txt" and _is_list_of_elements(listing):
            lines = map(str.split, read_text(listing)[0].strip().splitlines()[1:])
            entries = [(words[-4], words[-3:]) for words in lines if words]
        else:
            return {}
        stems = (re.split(r"[/\\]", name)[-1].lower().removesuffix(".ffd") for name, _ in entries)
        places = np.asarray_chkfinite([place for _, place in entries], float).reshape(len(entries), 3)
        return dict(zip(stems, places, strict=True))
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(
            "must give each element's file, and its x, y and z in metres; export it again"
        ) from None


def _is_list_of_elements(path: Path) -> bool:
    try:
        with opened(path) as file:
            start = file.read(400).replace(b"\0", b"")  # so that UTF-16 is recognised too
    except InputError:
        return False
    return bool(re.match(rb"\W*Source\s*Name\s+File\s*Name", start, re.I))


def _of_cst(header: list[str], rows: Real) -> FarField:
    stated = _labelled(header)
    field = FarField(rows[:, 1], rows[:, 0], _components(rows[:, 2:], len(rows)), None)
    z_axis, x_axis = stated.get("zaxis", np.eye(3)[2]), stated.get("xaxis", np.eye(3)[0])
    axes = np.column_stack([x_axis, np.cross(z_axis, x_axis), z_axis])
    axes /= np.linalg.norm(axes, axis=0) + 1e-300
    if not np.allclose(axes.T @ axes, np.eye(3), atol=1e-3):
        raise InputError("its zAxis and xAxis must be at right angles; export it again")
    if not np.allclose(axes, np.eye(3), atol=1e-6):
        field = _turned(field, axes)
    frequency_hz = next((values[-1] for label, values in stated.items() if label.endswith("frequency")), None)
    position = stated.get("position")
    # A position of 0 may be only the default, so it is not taken as stating the element's place.
    moved = position is not None and position.reshape(3).any()
    return field._replace(place=_in_wavelengths(position, frequency_hz) if moved else None)


def _labelled(header: list[str]) -> dict[str, Real]:
    """The numbers under each comment of a `.ffs` file's header, by the comment's letters."""
    blocks = re.findall(r"//([^\n]*)\n([-+.\deE\s]+)(?=//)", "\n".join(header))
    return {
        re.sub("[^a-z]", "", label.lower()): np.array(text.split(), float)
        for label, text in blocks
        if text.split()
    }


def _polarisations(directions: Real) -> Real:
    """The unit vectors along θ and along φ, (directions, 2, xyz). θ grows as the elevation falls."""
    along_theta = -unit_vectors(directions, by=ELEVATION)
    along_phi = unit_vectors(directions * [1, 0], by=AZIMUTH)  # on the horizon, where it has unit length
    return np.array([along_theta, along_phi]).transpose(2, 0, 1)


def _turned(field: FarField, axes: Real) -> FarField:
    """A field that is given in an element's own axes, interpolated at the same θ and φ of the array.

    `axes` has the element's x, y and z as columns. The field's Cartesian components are interpolated, since
    those along θ and φ jump at the poles.
    """
    from scipy.interpolate import RectBivariateSpline

    thetas, row = np.unique(field.theta, return_inverse=True)
    phis, column = np.unique(field.phi % 360, return_inverse=True)
    directions = np.column_stack([field.phi, 90 - field.theta])
    basis = _polarisations(directions)
    grid = np.full((len(thetas), len(phis), 3), np.nan, complex)
    grid[row, column] = np.einsum("dp,dpx->dx", field.components, basis) @ axes.T
    widest_gap = np.diff(phis, append=phis[0] + 360).max()
    if min(grid.shape[:2]) < 4 or np.isnan(grid).any() or np.ptp(thetas) < 179 or widest_gap > 90:
        raise InputError("has axes of its own, so it must cover the whole sphere on a grid; export all of it")
    azimuths, elevations = of_vectors(axes.T @ unit_vectors(directions)).T
    own_theta, own_phi = 90 - elevations, azimuths % 360
    three_turns = np.concatenate([phis - 360, phis, phis + 360])  # so that the splines have no seam
    parts = np.moveaxis(np.tile(grid, (1, 3, 1)).view(float), 2, 0)
    values = np.column_stack(
        [RectBivariateSpline(thetas, three_turns, x).ev(own_theta, own_phi) for x in parts]
    )
    return field._replace(components=np.einsum("dx,dpx->dp", values.view(complex), basis))
