"""`hjbpod sensors`."""

from argparse import Namespace

import numpy as np
import scipy.io
import scipy.sparse as sparse

from .._types import Comm
from ..errors import InputError
from ..files.publishing import publishing, require_writable
from ..files.results import write_json
from ..problem.arrays import whole_number
from ..report.text import aligned
from ..runtime.collective import on_root
from ..runtime.progress import Progress, clear_bar
from ..settings import Settings
from ..synthesis.models import train_on_all_starts
from ..synthesis.observer.placement import place_sensors
from ..tasks.setup import make_task
from .loading import default_folder, load

_MOST_PLACED = 32  # sensors that one command may place


def run(arguments: Namespace, comm: Comm) -> int:
    problem, settings = load(arguments.problem, arguments.mesh, None, comm)
    count = whole_number(arguments.count, "--count")
    size = problem.model.size
    if count > min(size, _MOST_PLACED):
        raise InputError(f"--count is {count}, but at most {min(size, _MOST_PLACED)} sensors can be placed here.")
    folder = arguments.out or default_folder(arguments.problem, "-sensors")
    on_root(comm, lambda: require_writable(folder, ("sensors.mtx", "sensors.json")))
    task = make_task(problem, Settings(seed=settings.seed), comm, Progress(comm.rank == 0))
    training = train_on_all_starts(task)
    entries, errors, noise = place_sensors(task, training, count)
    places = [[]] * count if problem.coordinates is None else problem.coordinates[:, entries].T.tolist()

    def write() -> None:
        scipy.io.mmwrite(
            staging / "sensors.mtx",
            sparse.coo_array((np.ones(count), (range(count), entries)), (count, size)),
            symmetry="general",
        )
        write_json(
            staging / "sensors.json", {"entries": entries, "coordinates": places, "errors": errors, "noise": noise}
        )

    with publishing(folder, comm) as staging:
        on_root(comm, write)
    if comm.rank == 0:
        rows = [
            (
                f"entry {entry}",
                (f"at ({', '.join(f'{x:.4g}' for x in place)}); " if place else "") + f"estimation error {error:.3g}",
            )
            for entry, place, error in zip(entries, places, errors, strict=True)
        ]
        clear_bar()
        print(f"Sensors for noise {noise:.3g}, best first. Entries count from 0; errors are relative to one sensor's.")
        print(aligned(rows))
        print(f"Written to {folder}. Name its sensors.mtx as matrix under [sensors], and solve to see how they do.")
    return 0
