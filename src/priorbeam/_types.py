"""Names for the array types used in annotations."""

from typing import Any

from numpy.typing import NDArray

# NumPy's annotations lose track of dtypes through arithmetic, so these only document the intent.
Real = NDArray[Any]
Complex = NDArray[Any]
Index = NDArray[Any]
