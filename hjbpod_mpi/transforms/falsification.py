"""Search for closed loops of the whole controller that fail. They tune its safeguard, and limit its `contains`."""

from contextlib import suppress
from dataclasses import replace

from ..runtime.stopping import OutOfTime
from ..safety.region import RegionOptions, with_probed_region
from ..safety.safeguarding import SafeguardingOptions, with_tuned_safeguard
from ..safety.testbed import testbed_for
from ..synthesis.task import Task
from .transform import Level, Transform

_SHARE_OF_THE_TIME = 0.85  # of the time limit, after which the search ends, so that the checks have the rest
_FEW_LOOPS = 200  # a plant that affords fewer gives way to its surrogate


class Falsification(Transform):
    """Leaves the plant as it is."""

    def level(self, inner: Level) -> Level:
        task = self.task
        design = inner.design
        small_loop = inner.small_loop()
        model = small_loop and small_loop[0]
        linearisation = inner.models.linearise()
        with task.progress.stage("closed_loop"), suppress(OutOfTime), task.clock.until(_SHARE_OF_THE_TIME):
            controller = design.controller
            testbed = testbed_for(task, model, controller, SafeguardingOptions().budget, _FEW_LOOPS)
            if testbed is not None:
                design = replace(design, controller=with_tuned_safeguard(testbed, controller))

            options = RegionOptions()
            testbed = testbed_for(task, model, controller, options.budget, options.first_probes)
            is_wanted = task.settings.certificate_starts != 0 and task.problem.terminal_cost is None
            if testbed is not None and linearisation is not None and is_wanted:
                controller, record = with_probed_region(testbed, design.controller, linearisation)
                design = replace(design, controller=controller, facts=design.facts | {"region": record})
        return replace(inner, design=design)


def falsify(task: Task) -> Falsification:
    """The transform that every plant with equations gets."""
    return Falsification(task, task)
