"""Names for the kinds of NumPy array that pass between modules."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

BoolArray: TypeAlias = NDArray[np.bool_]
FloatArray: TypeAlias = NDArray[np.floating]
IndexArray: TypeAlias = NDArray[np.signedinteger]
KeyArray: TypeAlias = NDArray[np.uint64]
