"""The world: arrays, priors, scenarios, the reduced form and simulated echoes."""
