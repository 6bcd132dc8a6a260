"""priorbeam."""
