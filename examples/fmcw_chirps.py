"""From raw FMCW chirps, through a range FFT, to the angles and velocities in one range bin."""

import numpy as np

import priorbeam as pb

LIGHT, CARRIER, SLOPE, SAMPLE_RATE, PERIOD = 299_792_458.0, 77e9, 20e12, 5e6, 90e-6
CHIRPS, SAMPLES = 16, 128
TRANSMIT, RECEIVE = np.array([0.0, 2.0]), np.arange(4) / 2  # in wavelengths

# Two transmitters take turns, each with the power of both.
precoder = np.tile(np.sqrt(2) * np.eye(2), CHIRPS // 2)

# The converter's samples (receivers, chirps, samples), with a walker and a post at one range.
rng = np.random.default_rng(0)
raw = 20 * rng.standard_normal((4, CHIRPS, SAMPLES, 2)) @ [1, 1j]
for distance, angle, velocity, amplitude in ((12.0, 10.0, 1.5, 6.0), (12.0, 14.0, 0.0, 20.0)):
    beat = np.exp(2j * np.pi * (2 * distance * SLOPE / LIGHT) * np.arange(SAMPLES) / SAMPLE_RATE)
    doppler = np.exp(2j * np.pi * (2 * velocity * PERIOD * CARRIER / LIGHT) * np.arange(CHIRPS))
    outward, back = (np.exp(2j * np.pi * x * np.sin(np.radians(angle))) for x in (TRANSMIT, RECEIVE))
    raw += amplitude * np.outer(back, outward @ precoder * doppler)[..., None] * beat

# Range processing is the radar's own: a window, an FFT, and the bin of interest.
bins = np.fft.fft(raw * np.hanning(SAMPLES), axis=2)
strongest = np.argmax(np.sum(np.abs(bins) ** 2, axis=(0, 1)))

scenario = pb.Scenario(
    angles="broadside",
    symbols=CHIRPS,
    carrier_hz=CARRIER,
    symbol_period_s=PERIOD,
    transmitter=pb.Transmitter(positions=TRANSMIT, control="phase-amplitude"),
    receiver=pb.Receiver(positions=RECEIVE),
    targets=[pb.Target(name="walker", uniform=(-45, 45), velocity_mps=(0.3, 4), snr_db=6)],
    scatterers=[pb.Scatterer(uniform=(-60, 60), inr_db=16)],
)
(walker,) = pb.estimate(scenario, precoder, bins[..., strongest], noise_power="auto").targets
distance = strongest / SAMPLES * SAMPLE_RATE * LIGHT / (2 * SLOPE)
print(f"{walker.name}: {distance:.1f} m, {walker.mean_deg:.1f}°, {walker.velocity_mps:.2f} m/s")
