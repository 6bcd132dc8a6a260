"""Patterns over θ and φ, as HFSS and CST export them. θ counts from z, and φ from x towards y."""

import re
from dataclasses import replace

import numpy as np

from priorbeam._errors import InputError, warn
from priorbeam._types import Complex, Real
from priorbeam.files.columns import PARTS, Column, complex_values, leave_out
from priorbeam.model.directions import of_vectors, unit_vectors

_POLARISATION = re.compile(r"theta|phi|horiz|vert|cross|copol|left|right|[lr]hcp|l3[xy]", re.I)
_SWEPT = re.compile(r"\b(Theta|Phi)='([-+.\de]+)deg'", re.I)
_POWER = re.compile(r"^Abs\((Dir\.|Gain|Grlz|P|RCS)\s*\)|(Dir|Gain)(Theta|Phi|[LR]HCP|L3[XY])|\[[a-z]?W/")
"""A directivity, a gain or a power density, by the names and the units of HFSS and CST."""
_PREFIXES = {"k": 1e3, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_MIXED = 0.1
"""The share of the power, outside the polarisation that the elements share, that gets a warning."""


def _unstacked(columns: list[Column]) -> list[Column]:
    """An HFSS report may have columns for each value of one angle, with that value in their names."""
    swept = [(found, each) for each in columns if (found := _SWEPT.search(each.name))]
    values = list(dict.fromkeys(float(found[2]) for found, _ in swept))
    groups: dict[str, list[Column]] = {}
    for _, each in swept:
        groups.setdefault(_SWEPT.sub("", each.name), []).append(each)
    if len(values) < 2 or any(len(group) != len(values) for group in groups.values()):
        return columns
    others = [replace(x, values=np.tile(x.values, len(values))) for x in columns if not _SWEPT.search(x.name)]
    angle = Column.named(f"{swept[0][0][1]} [deg]", np.repeat(values, len(columns[0].values)))
    return [
        angle,
        *others,
        *(
            replace(own[0], name=name, values=np.concatenate([x.values for x in own]))
            for name, own in groups.items()
        ),
    ]


def _plain(column: Column) -> Column:
    """With HFSS's phases known as such, and units without their prefixes, which differ between columns."""
    if re.match(r"c?ang_(deg|rad)\(", column.name):
        return replace(column, kind="phase")
    if prefix := re.search(r"\[([kmunpf])[VAW][^]]*\]", column.name):
        return replace(column, values=column.values * _PREFIXES[prefix[1]], unit="linear")
    return column


def in_solvers_units(columns: list[Column]) -> list[Column]:
    """The columns as HFSS and CST mean them. A linear magnitude may be a power, and not a field.

    CST gives the components an empty unit whether they are fields or gains. Only the name of their total, as
    in Abs(Dir.), tells which.
    """
    columns = list(map(_plain, columns))
    totals_are_powers = any(_POWER.search(x.name) and not _POLARISATION.search(x.name) for x in columns)

    def is_power(column: Column) -> bool:
        if column.kind not in ("modulus", "gain") or column.unit == "decibels":
            return False
        unitless = column.name.startswith("Abs(") and column.unit is None
        return bool(_POWER.search(column.name)) or (totals_are_powers and unitless)

    return [replace(each, kind="power", unit="linear") if is_power(each) else each for each in columns]


def over_sphere(columns: list[Column], source: object) -> tuple[Real, Complex] | None:
    """The directions, and the fields as (rows, elements, polarisations). None unless both θ and φ vary."""
    columns = _unstacked(columns)
    angles = {x.words[0]: x for x in columns if x.kind == "angle" and len(np.unique(x.values)) > 2}
    theta, phi = (angles.get(a) or angles.get(b) for a, b in (("theta", "θ"), ("phi", "φ")))
    if theta is None or phi is None:
        return None
    groups: dict[str, list[Column]] = {}
    rest: list[Column] = []
    for each in (x for x in columns if x not in (theta, phi)):
        name = _POLARISATION.search(each.name.partition(" - ")[0])
        valued = each.kind in PARTS or np.iscomplexobj(each.values)
        (groups.setdefault(name[0].lower() if name else "", []) if valued else rest).append(each)
    if len(groups) > 1:
        groups.pop("", None)  # totals and axial ratios, which follow from the polarisations
    phased = [own for own in groups.values() if any(x.kind in PARTS[:3] or x.kind is None for x in own)]
    if not phased:
        raise InputError("has no phases; export the complex field, such as rETheta and rEPhi")
    leave_out([x for x in rest if x.kind], source)
    fields = [np.asarray(complex_values(own)[0]) for own in phased]
    if len({each.shape for each in fields}) > 1:
        raise InputError(
            "has more columns for one polarisation than for the other; export both for each element"
        )
    return directions_of(theta.degrees(), phi.degrees()), np.stack(fields, axis=2)


def directions_of(theta: Real, phi: Real) -> Real:
    """The azimuths from endfire and the elevations, (directions, 2)."""
    directions = np.column_stack([phi, 90 - theta])
    if np.nanmax(np.abs(directions[:, 1])) > 90 + 1e-6:  # θ goes on past a pole
        directions = of_vectors(unit_vectors(directions))
    return np.column_stack([directions[:, 0], directions[:, 1].clip(-90, 90)])


def copolar(fields: Complex, source: object) -> Complex:
    """In each direction, the responses to the polarisation that the elements together receive best."""
    if fields.shape[2] == 1:
        return fields[..., 0]
    responses, strengths, _ = np.linalg.svd(fields, full_matrices=False)
    if (share := np.sum(strengths[:, 1:] ** 2) / (np.sum(strengths**2) + 1e-300)) > _MIXED:
        warn(
            f"{source}: the elements differ in polarisation, and {share:.0%} of their power is left out; "
            "keep the elements or the columns of one polarisation"
        )
    return responses[..., 0] * strengths[:, :1]
