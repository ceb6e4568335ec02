"""What the launcher says about this process, before MPI is started."""

import os

_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


def forget_interactive_step() -> None:
    """A shell from `srun --pty` hands its task's variables to every plain run in it, and MPI would believe them."""
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_PROCID") != "0":
        return
    from_mpirun = "OMPI_COMM_WORLD_SIZE" in os.environ or "MPI_LOCALNRANKS" in os.environ
    if not from_mpirun and not _is_a_task():
        for name in [name for name in os.environ if name.startswith(("SLURM_", "PMI_", "PMIX_"))]:
            del os.environ[name]


def skip_network_search() -> None:
    """Open MPI spends a fifth of a second on looking for network hardware, which one machine does not need."""
    ranks = os.environ.get("OMPI_COMM_WORLD_SIZE")
    if ranks and ranks == os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE"):
        os.environ.setdefault("OMPI_MCA_pml", "ob1")


def _is_a_task() -> bool:
    """Started by `srun` itself or through a script. An `srun` typed in that shell gives its tasks no terminal."""
    import psutil  # `doctor` has to start without it

    process = psutil.Process()
    by_slurm = [parent.name().startswith("slurmstepd") for parent in process.parents()]
    return any(by_slurm[:1]) or any(by_slurm) and process.terminal() is None


def launched_as() -> tuple[int, int]:
    """Rank and number of ranks."""
    for rank, size in _VARIABLES:
        if os.environ.get(rank, "").isdigit() and os.environ.get(size, "").isdigit():
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1
