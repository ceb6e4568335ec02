"""What a controller does before and after its law. Each transform of the plant leaves one such stage."""

from .arguments import Arguments, Concealment
from .compression import Compression
from .data_range import DataRange
from .ending import Ending
from .extension import Extension
from .levelling import Levelling
from .projection import Projection
from .reading import Reading
from .region import Region
from .safeguard import Safeguard
from .stage import Feedback, Signals, Stage, chained
from .value_correction import ValueCorrection

# In the order in which a state passes them on its way to the law. A controller has at most one of each.
STAGES: tuple[type[Stage], ...] = (
    Compression, Arguments, Concealment, Reading, DataRange, Projection, Safeguard,
    Extension, Region, Ending, ValueCorrection, Levelling
)  # fmt: skip

__all__ = [
    "STAGES",
    "Arguments",
    "Compression",
    "Concealment",
    "DataRange",
    "Ending",
    "Extension",
    "Feedback",
    "Levelling",
    "Projection",
    "Reading",
    "Region",
    "Safeguard",
    "Signals",
    "Stage",
    "ValueCorrection",
    "chained",
]
