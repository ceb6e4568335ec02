"""POD of distributed snapshots as they come: SLEPc decomposes what the modes so far miss of each block."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..problem.state_space import StateSpace
from ..runtime.rows import blocks
from . import gram
from .pod import local_modes
from .snapshots import Snapshots

_ENTRIES_AT_ONCE = 20_000  # of each snapshot, so that no second block is needed


@dataclass(frozen=True)
class CompressionOptions:
    """How closely the modes follow the snapshots.

    Attributes:
        block: snapshots that a rank holds at once.
        finest: the share of a state's distance from the target that may be missed. A learnt model misses more.
        coarsest: the same once the space is nearly full. So its last modes are left for what matters most.
        small_state: of the largest distance: a nearer state counts as if it were this far.
    """

    block: int = 12
    finest: float = 5e-4
    coarsest: float = 0.1
    small_state: float = 0.1


def _tolerances(space: StateSpace, options: CompressionOptions) -> Array:
    """For each mode that there is room for."""
    fullness = np.arange(space.count, space.room) / space.room
    return options.finest * (options.coarsest / options.finest) ** (fullness**3)


def compress(space: StateSpace, block: Array, sizes: Array, most_modes: int | None = None) -> Array:
    """Add the modes that the rows of `block` need, and give their coordinates. The block is overwritten. Collective.

    Args:
        sizes: what the error of each is measured against; infinite for one that needs no mode.
        most_modes: in the whole space afterwards.
    """
    comm = space.layout.comm
    coordinates = np.zeros((len(block), space.width))
    for _ in range(2):  # one pass leaves a trace of the modes
        found = space.coordinates(block)
        coordinates += found
        for part in blocks(0, block.shape[1], _ENTRIES_AT_ONCE):
            block[:, part] -= found[:, : space.count] @ space.modes[:, part]
    product = gram.InnerProduct(None, block.shape[1], comm)
    values = gram.spectrum(product.gram(block.T) / np.outer(sizes, sizes), comm)[0]
    tolerances = _tolerances(space, CompressionOptions())[: max((most_modes or space.room) - space.count, 0)]
    count = int(np.sum(values[: len(tolerances)] > np.maximum(tolerances[: len(values)], 1e-6 * values[0])))
    if not count:
        return coordinates

    modes = local_modes(Snapshots(block.T, space.layout.size, sizes**-2.0), product, count, None)[0]
    along = space.layout.summed(block @ modes)
    # Signs that follow the snapshots do not depend on how the entries are numbered.
    weighted = along / sizes[:, None]
    signs = np.sign(weighted[np.abs(weighted).argmax(axis=0), np.arange(count)])
    coordinates[:, space.count : space.count + count] = along * signs
    for mode, sign in zip(modes.T, signs, strict=True):
        space.append(sign * mode)
    return coordinates
