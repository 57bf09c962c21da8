"""Names for the two types that nearly every function takes."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Values = dict[str, Array]  # Variables by name. Where they are draws, the draw is the first axis.
