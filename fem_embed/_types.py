"""Type aliases shared by the whole package."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
MatrixFunction = Callable[[Array], ArrayLike]
