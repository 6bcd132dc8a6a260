"""How large a file may grow when it is read. Sizes are checked before any memory is taken."""

import math
from collections.abc import Sequence

from priorbeam._errors import InputError

MOST_BYTES = 2**29


def check_bytes(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"would expand past the limit of {MOST_BYTES >> 20} MiB; save only the arrays that are needed"
        )


def check_shape(shape: Sequence[int], item_bytes: int = 16) -> None:
    """Numbers count as the complex doubles that they become."""
    check_bytes(math.prod(map(int, shape)) * max(item_bytes, 16))
