"""Type names shared by all parts."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a 2-D NumPy array or a SciPy sparse array
Comm: TypeAlias = Any  # an mpi4py communicator; not imported, so that NumPy-only code can name it
