"""The kinds of transmitter. Nothing outside this package asks which one it has."""

from priorbeam.synthesis.transmitters.base import Transmission
from priorbeam.synthesis.transmitters.digital import DigitalTransmission
from priorbeam.synthesis.transmitters.one_chain import OneChain

TRANSMISSIONS: dict[str, type[Transmission]] = {
    "phase-only": OneChain,
    "phase-amplitude": OneChain,
    "digital": DigitalTransmission,
}

__all__ = ["TRANSMISSIONS", "OneChain", "Transmission"]
