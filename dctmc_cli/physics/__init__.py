"""The discrete scattering model. Symbols and conventions are in docs/method.md.

Matrices of fields hold one field a row and one voxel a column. Inside this package lengths are
in units of the voxel side h, except in `Grid`, `Survey` and `Measurements`.
"""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
