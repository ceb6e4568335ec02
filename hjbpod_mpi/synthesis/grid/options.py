"""The effort and the thresholds of the search among grids."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GridOptions:
    """The search among grids. A score is about the mean gap of a grid's closed loops.

    Attributes:
        fewest_modes: the first count that is tried.
        most_modes: beyond them, an affordable grid is too coarse to do well.
        most_missed: of the optimal states' energy by those modes, or else no grid is tried where a fit can follow.
        fewest_nodes_an_axis: that a further mode must leave.
        pilot_share: the modes are chosen on pilot grids, which have this many times fewer nodes.
        fruitless_pilots: in a row, after which more modes are not tried. A wave gains only by pairs.
        excellent: the score at which a pilot is good enough, since the optima are no more exact.
        good: the score above which a policy on the levels alone is tried, as suits a control that jumps.
        enrich_above: the score from which the closed loops are added to the snapshots.
        enrichments: rounds in which that is done.
        retune_above: the score from which even axes, more nodes and a shorter step are tried.
        hopeless_pilot: the score of a pilot from which its full grid seldom reaches the goal.
        hopeless: the same for a full grid and further tuning.
        clearly_better: the ratio of scores by which a later grid has to win, since scores are noisy.
        hardly_worse: the ratio up to which a grid that holds its loops is preferred to one that does not.
        clearly_worse: the ratio from which a search in one direction ends.
        unchanged: a share of the score. If more nodes move it by less, they are not what the grid lacks.
        least_growth: of the nodes, for a finer grid to be worth solving.
        most_growth: of them in one go, so that no needlessly fine grid is solved.
        shorter_step: the share of the scheme's step that is also tried.
        own_ground: states, up to which a grid loses nothing, and follows jumps of the policy that a fit cannot.
        jump: the share of the controls' range that counts as a jump, within one step.
        jumping_runs: the share of the optimal runs that must jump for the law to count as switching.
    """

    fewest_modes: int = 2
    most_modes: int = 5
    most_missed: float = 0.02
    fewest_nodes_an_axis: int = 4
    pilot_share: int = 8
    fruitless_pilots: int = 2
    excellent: float = 2e-4
    good: float = 1e-3
    enrich_above: float = 2e-3
    enrichments: int = 3
    retune_above: float = 1e-2
    hopeless_pilot: float = 0.025
    hopeless: float = 0.005
    clearly_better: float = 0.85
    hardly_worse: float = 1.1
    clearly_worse: float = 2.0
    unchanged: float = 0.01
    least_growth: int = 2
    most_growth: int = 8
    shorter_step: float = 1 / 3
    own_ground: int = 2
    jump: float = 0.75
    jumping_runs: float = 0.25
