"""Files as radios and other programs write them. Nothing here is shared with priorbeam's readers."""

import hashlib
import io
import json
import struct
import tarfile
import zipfile
from pathlib import Path

import numpy as np

import priorbeam as pb


def emitter(antennas=4, count=200, degrees=25.0, seed=1, signal=None, spacing=0.5):
    """Whole numbers within a byte, so that every sample type holds them exactly. The SNR is 10 dB."""
    rng = np.random.default_rng(seed)
    draws = rng.normal(size=(antennas + 1, count, 2)) @ [1, 1j] / np.sqrt(2)
    steering = np.exp(2j * np.pi * spacing * np.arange(antennas) * np.sin(np.radians(degrees)))
    return np.round(
        8 * (np.sqrt(10) * np.outer(steering, draws[0] if signal is None else signal) + draws[1:])
    )


def parts(samples):
    """I and Q on a last axis."""
    return np.stack([samples.real, samples.imag], axis=-1)


def woven(samples, dtype="<f4", zero=0):
    """The bytes of (channels, count), sample by sample."""
    return (parts(np.atleast_2d(samples).T) + zero).astype(dtype).tobytes()


def listener(antennas=4, **more):
    target = {"uniform": [-65, 65], "snr_db": 10}
    return pb.Scenario(angles="broadside", receiver={"elements": antennas}, targets=[target], **more)


def read(paths, *options, antennas=4, **more):
    """Every sample of a recording."""
    recording = pb.Recording(paths, *options)
    return np.hstack(list(recording.pieces(antennas, scenario=listener(antennas, **more))))


def save(name, content):
    (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def sigmf(name, data, captures=({},), **stated):
    """A pair of files. Fields are in the core namespace unless they begin with `spatial_`."""

    def spelt(fields):
        return {
            key.replace("_", ":", 1) if key.startswith("spatial_") else f"core:{key}": value
            for key, value in fields.items()
        }

    if not isinstance(data, bytes):
        stated, data = {"num_channels": len(np.atleast_2d(data))} | stated, woven(data)
    stated = {"datatype": "cf32_le", "version": "1.2.0", "sample_rate": 1e6} | stated
    save(Path(name).with_name(stated.get("dataset", f"{Path(name).name}.sigmf-data")), data)
    captures = [spelt({"sample_start": 0} | each) for each in captures]
    return save(
        f"{name}.sigmf-meta", json.dumps({"global": spelt(stated), "captures": captures, "annotations": []})
    )


def collection(metas, name="a.sigmf-collection"):
    streams = [
        {"name": Path(x).stem, "hash": hashlib.sha512(Path(x).read_bytes()).hexdigest()} for x in metas
    ]
    return save(name, json.dumps({"collection": {"core:version": "1.2.0", "core:streams": streams}}))


def archive(name, packing=""):
    """Move every SigMF file in this folder and below into an archive."""
    files = sorted(Path().rglob("*.sigmf-*"), reverse=True)
    with (
        zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED)
        if packing == "zip"
        else tarfile.open(name, f"w:{packing}") as packed
    ):
        for file in files:
            (packed.write if packing == "zip" else packed.add)(file)
            file.unlink()
    return name


def frame(samples, kind=0, number=0, hz=433_920_000, rate=2_400_000, synced=1, clipped=0, noise=0, bits=32):
    """One of Heimdall's."""
    header = bytearray(1024)
    struct.pack_into("<II16sII", header, 0, 0x2BF7B95A, kind, b"kraken5", 0, len(samples))
    struct.pack_into("<QQQI", header, 40, hz, 2_400_000, rate, samples.shape[1])
    struct.pack_into("<QII", header, 72, 1_700_000_000_000 + 100 * number, number, number)
    struct.pack_into("<III", header, 96, 3, bits, clipped)
    struct.pack_into("<IIII", header, 236, synced, synced, 6, noise)
    return (
        bytes(header) + (parts(samples) + 128 * (bits == 8)).astype("<f4" if bits == 32 else "u1").tobytes()
    )


def gnuradio(data, kind=5, size=8, complex_=True, seconds=0.0, length=None, hz=None, entry=b"\x09\x07"):
    """The header that File Meta Sink writes before `data`."""

    def dictionary(**entries):
        items = (entry + b"\x02" + struct.pack(">H", len(k)) + k.encode() + v for k, v in entries.items())
        return b"".join(items) + b"\x06"

    taps = b"\x0a\x08" + struct.pack(">IBB2f", 2, 1, 0, 0.5, 0.5)
    extras = dictionary(taps=taps, rx_freq=struct.pack(">Bd", 4, hz)) if hz else dictionary()
    header = dictionary(
        strt=struct.pack(">BQ", 11, 149 + len(extras)),
        bytes=struct.pack(">BQ", 11, len(data) if length is None else length),
        cplx=bytes([not complex_]),
        type=struct.pack(">Bi", 3, kind),
        size=struct.pack(">Bi", 3, size),
        rx_time=struct.pack(">BIBQBd", 12, 2, 11, 1_700_000_000 * bool(seconds), 4, seconds),
        rx_rate=struct.pack(">Bd", 4, 1e6),
        version=struct.pack(">Bi", 3, 0),
    )
    assert len(header) == 149
    return header + extras


def wav(samples, bits=16, code=1, form="RIFF", extensible=False, before=(), after=()):
    order, tracks, width = ">" if form == "RIFX" else "<", 2 * len(samples), bits // 8
    if bits == 24:
        values = parts(samples.T).astype(int).ravel().tolist()
        data = b"".join(x.to_bytes(3, "big" if order == ">" else "little", signed=True) for x in values)
    else:
        data = woven(samples, "u1", 128) if bits == 8 else woven(samples, f"{order}{'if'[code == 3]}{width}")
    stated = 0xFFFE if extensible else code, tracks, 10**6, 10**6 * tracks * width, tracks * width, bits
    layout = struct.pack(f"{order}HHIIHH", *stated)
    if extensible:
        layout += struct.pack(f"{order}HHIIHH", 22, bits, 0, code, 0, 16) + bytes.fromhex("800000aa00389b71")
    sizes = [(b"ds64", struct.pack("<QQQI", 0, len(data), samples.shape[1], 0))] * (form == "RF64")
    body = io.BytesIO()
    for name, chunk in (*sizes, (b"fmt ", layout), *before, (b"data", data), *after):
        size = 2**32 - 1 if sizes and name == b"data" else len(chunk)
        body.write(name + struct.pack(f"{order}I", size) + chunk + bytes(len(chunk) % 2))
    return form.encode() + struct.pack(f"{order}I", body.tell() + 4) + b"WAVE" + body.getvalue()
