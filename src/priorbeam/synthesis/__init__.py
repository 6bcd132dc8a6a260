"""From a scenario to a sequence."""
