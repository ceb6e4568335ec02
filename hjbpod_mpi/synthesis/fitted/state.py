"""Where a fit stands between two rounds, which is also its checkpoint."""

from dataclasses import dataclass, fields

import numpy as np

from ..._types import Array
from ...reduction.basis import Basis
from .assembly import Correction, Fading
from .examples import Examples

_LAYOUT = 1  # of the arrays in a checkpoint
_FADING_LAYOUT = 2  # the same with a fading Riccati law


@dataclass(frozen=True, eq=False)
class FitState:
    """`scores` has one for each network so far, the untrained one first. `policy` is the last of them.

    `rival_score` is that of the laws that were made before the fit.
    """

    basis: Basis
    scales: Array
    policy: list[Array]
    best_policy: list[Array]
    scores: list[float]
    examples: Examples
    hard_starts: Array
    rival_score: float
    linear_range: Array
    fading: Fading

    @property
    def best(self) -> Correction:
        return Correction(self.basis, self.scales, self.best_policy, self.linear_range, self.fading)

    def arrays(self) -> dict[str, Array]:
        arrays = {"layout": np.array(_LAYOUT), "scales": self.scales, "scores": np.array(self.scores)}
        arrays |= {"hard_starts": self.hard_starts, "rival_score": np.array(self.rival_score)}
        arrays["linear_range"] = self.linear_range
        if self.fading.control.size:
            arrays["layout"] = np.array(_FADING_LAYOUT)
            arrays |= {"fading_radius": np.array(self.fading.radius), "faded_control": self.fading.control}
        arrays |= {f"basis_{name}": array for name, array in vars(self.basis).items()}
        arrays |= {f"lessons_{name}": array for name, array in vars(self.examples).items()}
        for name, network in (("latest", self.policy), ("best", self.best_policy)):
            arrays |= {f"{name}_{index}": matrix for index, matrix in enumerate(network)}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "FitState | None":
        if arrays.get("layout") not in (_LAYOUT, _FADING_LAYOUT):
            return None
        latest, best = (
            [arrays[f"{name}_{index}"] for index in range(sum(key.startswith(name) for key in arrays))]
            for name in ("latest", "best")
        )
        return cls(
            Basis(*(arrays[f"basis_{field.name}"] for field in fields(Basis))),
            arrays["scales"],
            latest,
            best,
            arrays["scores"].tolist(),
            Examples(*(arrays[f"lessons_{field.name}"] for field in fields(Examples))),
            arrays["hard_starts"],
            float(arrays["rival_score"]),
            arrays.get("linear_range", np.empty(0)),
            Fading(float(arrays.get("fading_radius", np.inf)), arrays.get("faded_control", np.empty(0))),
        )
