"""Annotations that state an array's type and its number of axes.

Compiled code is handed named tuples of such arrays by address, and reads their layout from these.
"""

from typing import Annotated

import numpy as np

Vector = Annotated[np.ndarray, np.float64, 1]
Matrix = Annotated[np.ndarray, np.float64, 2]
Matrices = Annotated[np.ndarray, np.float64, 3]
Positions = Annotated[np.ndarray, np.int64, 1]
Unsigned = Annotated[np.ndarray, np.uint32, 1]
"""Positions that cannot be negative, so that compiled code need not check them."""
