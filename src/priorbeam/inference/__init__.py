"""From echoes to angles."""
