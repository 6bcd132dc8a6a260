"""Complex numbers from pairs of real columns, by what the header calls them."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from priorbeam._errors import InputError
from priorbeam._types import Complex, Real

_KINDS = (
    ("radians", r"(phase|ph|phs|arg)s? rad(ians)?"),
    ("degrees", r"phases?|ph|phs|arg"),
    ("angle", r"angles?|theta|θ|phi|pan|az|azimuth"),
    ("real", r"re|real"),
    ("imag", r"im|imag|imaginary"),
    ("decibels", r"gains?|db|dbi|dbm|gaindb|magdb"),
    ("modulus", r"amp|amplitudes?|mag|magnitudes?|abs"),
    ("degrees", r"deg|degrees"),
    ("real", r"i"),
    ("imag", r"q"),
)


def kind_of(name: str) -> str | None:
    words = " ".join(re.findall(r"[^\W\d_]+", name.lower()))
    kind = next((kind for kind, pattern in _KINDS if re.search(rf"\b({pattern})\b", words)), None)
    return "modulus" if kind == "decibels" and re.search(r"\blin(ear)?\b", words) else kind


def named_parts(header: Sequence[str], values: Real) -> dict[str, Real]:
    """The columns of each kind, in the order of the numbers in their names."""
    columns: dict[str, list[int]] = {}
    for k in sorted(range(len(header)), key=lambda k: [int(n) for n in re.findall(r"\d+", header[k])]):
        if kind := kind_of(header[k]):
            columns.setdefault(kind, []).append(k)
    return {kind: values[:, which] for kind, which in columns.items()}


def from_parts(parts: Mapping[str, Real]) -> Complex | None:
    """Combine real and imaginary parts, or a gain and a phase. None if no such parts are named."""
    parts = {kind: part for kind, part in parts.items() if kind != "angle"}
    if not parts:
        return None
    sizes, phases = parts.keys() & {"decibels", "modulus"}, parts.keys() & {"degrees", "radians"}
    if len(parts) == 2 and len({part.shape for part in parts.values()}) == 1:
        with np.errstate(all="ignore"):
            if parts.keys() == {"real", "imag"}:
                return parts["real"] + 1j * parts["imag"]
            if len(sizes) == len(phases) == 1:
                if np.any(parts.get("modulus", 0) < 0):
                    raise InputError("an amplitude is negative; if they are in dB, say so in the header")
                modulus = parts["modulus"] if "modulus" in parts else 10 ** (parts["decibels"] / 20)
                return modulus * np.exp(
                    1j * (parts["radians"] if "radians" in parts else np.radians(parts["degrees"]))
                )
    raise InputError(
        "the columns do not pair up; name them re and im, or gain_db and phase_deg, once for each value"
    )
