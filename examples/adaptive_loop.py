"""Build a scenario in Python, and run three adaptive stages around a simulated radio."""

import priorbeam as pb

scenario = pb.Scenario(
    angles="broadside",
    symbols=8,
    transmitter=pb.Transmitter(elements=8),
    receiver=pb.Receiver(elements=12),
    targets=[pb.Target(name="drone", uniform=(-20, 25), snr_db=-15)],
    scatterers=[pb.Scatterer(at=40, inr_db=20), pb.Scatterer(uniform=(-60, -45), inr_db=10)],
)
radio = pb.Simulator(scenario, truth=[12.0])  # put your hardware here: a design in, its echoes out
sensor = pb.Sensor(scenario, objective="rmse")

for stage in (1, 2, 3):
    (drone,) = sensor.update(radio(sensor.next_design())).targets
    low, high = drone.interval_deg
    print(f"stage {stage}: {drone.mean_deg:.2f} degrees, and 95 % within {low:.2f} to {high:.2f}")
