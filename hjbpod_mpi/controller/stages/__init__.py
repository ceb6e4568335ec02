"""What a controller does before and after its law. Each transform of the plant leaves one such stage."""

from .data_range import DataRange
from .ending import Ending
from .extension import Extension
from .projection import Projection
from .reading import Reading
from .stage import Feedback, Signals, Stage, chained
from .value_correction import ValueCorrection

# In the order in which a state passes them on its way to the law. A controller has at most one of each.
STAGES: tuple[type[Stage], ...] = (Reading, DataRange, Projection, Extension, Ending, ValueCorrection)

__all__ = [
    "STAGES",
    "DataRange",
    "Ending",
    "Extension",
    "Feedback",
    "Projection",
    "Reading",
    "Signals",
    "Stage",
    "ValueCorrection",
    "chained",
]
