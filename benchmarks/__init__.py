"""Timings and long statistical checks. The dense form and the test scenarios come from tests/."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
