"""How good a sequence is: information, its ceiling, the predicted error and beampatterns."""
