"""`hjbpod plan`."""

from argparse import Namespace

from .._types import Comm
from ..errors import InputError
from ..grids import describe_shape
from ..hjb.plan import make_plan
from ..problem.arrays import whole_number
from ..report.text import aligned
from ..runtime.memory import peak_of_this_rank, readable_bytes
from ..runtime.progress import Progress
from ..synthesis.schemes import largest_equation
from ..tasks.refusals import ENDINGS
from ..tasks.setup import make_task
from .loading import from_arguments


def run(arguments: Namespace, comm: Comm) -> int:
    ranks = comm.size if arguments.ranks is None else whole_number(arguments.ranks, "--ranks")
    task = make_task(*from_arguments(arguments, comm), comm, Progress())
    if task.problem.ends_or_diffuses:
        raise InputError(f"with {ENDINGS} the box is only known once a grid is solved. Use solve, which says its size.")
    workload = largest_equation(task).workload(task.settings.solver)
    plan = make_plan(workload, task.settings.operators, comm, ranks)
    # The libraries, the model and the snapshots are in memory by now, as they will be in the solve.
    base = max(comm.allgather(peak_of_this_rank()))
    total = plan.bytes_per_rank + base
    rows = [
        ("grid", f"{describe_shape(workload.shape)}, {workload.controls} controls"),
        ("nodes a rank", f"up to {workload.share(ranks).nodes:,} on {ranks} rank(s)"),
        ("halo", f"about {workload.share(ranks).halo:,} values of other ranks, at most"),
        ("operators", f"{plan.operators}: {plan.reason}"),
        ("memory a rank", f"{readable_bytes(total)}, of which {readable_bytes(base)} for libraries and model"),
        ("memory in all", f"{readable_bytes(total * ranks)} ({total * ranks} bytes)"),
    ]
    if not plan.fits:
        rows.append(("note", "this is more memory a core than the machine that made the plan has free"))
    if task.settings.scheme == "default" and not (task.settings.modes and task.settings.spacing):
        rows.append(
            ("note", "this is the largest grid that the search may try; it stops early if a smaller one will do")
        )
    if comm.rank == 0:
        print(aligned(rows))
    return 0
