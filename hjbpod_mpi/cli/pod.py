"""`hjbpod pod`."""

import time
from argparse import Namespace
from pathlib import Path

import numpy as np

from .._types import Comm
from ..files.data import read_array, read_snapshots
from ..files.publishing import publishing, require_writable
from ..files.results import write_csv, write_json
from ..reduction.gram import InnerProduct
from ..reduction.pod import checked_product, local_modes, require_count
from ..report.figures import spectrum_figure
from ..report.panels import png
from ..runtime.collective import on_each, on_root
from ..runtime.memory import peak_of_this_rank
from ..runtime.rows import owned_rows
from ..runtime.tables import write_table

_FILES = ("modes.npy", "singular_values.csv", "singular_values.png", "summary.json")


def run(arguments: Namespace, comm: Comm) -> int:
    require_count(arguments.modes, arguments.energy)
    folder = arguments.out or Path("results/pod")
    on_root(comm, lambda: require_writable(folder, _FILES))
    mass = None
    if arguments.mass:
        mass = on_each(comm, lambda: read_array(arguments.mass, Path(), lambda shape: min(shape) in (1, max(shape))))
        mass = checked_product(mass, max(mass.shape), f"{arguments.mass}: the mass matrix")

    started = time.perf_counter()
    size = None if mass is None else mass.shape[0]
    snapshots = read_snapshots(
        arguments.snapshots, Path(), size, arguments.layout, "--layout columns or --layout rows", comm
    )
    read = time.perf_counter()
    modes, values = local_modes(
        snapshots, InnerProduct(mass, len(snapshots.rows), comm), arguments.modes, arguments.energy
    )
    kept = modes.shape[1]
    energy = np.cumsum(values**2) / np.sum(values**2)
    summary = {
        "unknowns": snapshots.size,
        "snapshots": snapshots.rows.shape[1],
        "modes": kept,
        "energy_kept": float(energy[kept - 1]),
        "singular_values": values.tolist(),
        "seconds": {"read": read - started, "pod": time.perf_counter() - read},
        "peak_memory_bytes": comm.allreduce(peak_of_this_rank()),
    }
    with publishing(folder, comm) as staging:
        write_table(staging / "modes.npy", modes, owned_rows(snapshots.size, comm).start, snapshots.size, comm)
        if comm.rank == 0:
            rows = zip(range(1, len(values) + 1), values.tolist(), energy.tolist(), strict=True)
            write_csv(staging / "singular_values.csv", ("mode", "singular_value", "energy_kept"), rows)
            (staging / "singular_values.png").write_bytes(png(spectrum_figure(values, kept)))
            write_json(staging / "summary.json", summary)
    if comm.rank == 0:
        print(f"{summary['snapshots']:,} snapshots of {snapshots.size:,} states")
        print(f"{kept} modes keep {energy[kept - 1]:.8f} of the energy")
        print("singular values:", *(f"{value:.10g}" for value in values[: min(kept, 20)]))
        print(f"Written to {folder}.")
    return 0
