"""Sweeps over many trials, and the experiments of the paper."""
