"""Names for the kinds of array that pass between modules."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]  # boolean
Matrix: TypeAlias = NDArray[Any]  # (regions, regions); NaN where a region was not measured
Affine: TypeAlias = NDArray[Any]  # (4, 4)
Points: TypeAlias = NDArray[Any]  # (n, 3), world RAS mm unless stated
