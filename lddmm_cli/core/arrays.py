"""Name the kinds of NumPy array. A function's docstring gives each array's shape."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]  # Real numbers, with NaN where one is missing
Mask = NDArray[np.bool_]  # A yes or no for each item
Indices = NDArray[np.intp]  # Positions along an axis of another array, counted from 0
Integers = NDArray[np.integer]  # Whole numbers that are no positions, such as counts and an image's labels
