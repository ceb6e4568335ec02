"""The exceptions that the package raises on purpose."""


class InputError(ValueError):
    """Bad input. The message names the cause and what to change.

    Example:
        >>> import hjbpod_mpi as hjb
        >>> try:
        ...     hjb.Settings(modes=0)
        ... except hjb.InputError as error:
        ...     print(error)
        modes must be a whole number of at least 1, not 0.
    """


class SimulationError(InputError):
    """A simulation gave NaN, blew up, or could not take a step.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> parts = hjb.Model(50, 1), hjb.QuadraticCost(), hjb.ControlBox(-1, 1), [1]
        >>> problem = hjb.Problem(*parts, discount=1, step=0.1, horizon=9)
        >>> try:
        ...     hjb.simulate(problem, comm=MPI.COMM_WORLD)
        ... except hjb.SimulationError as error:
        ...     print(str(error)[:22])
        the simulation blew up
    """


class SurrogateError(InputError):
    """A reduced model failed where the user's own does not."""


class ErraticError(InputError):
    """A user's function gave NaN and numbers for the same arguments."""


class Interrupted(RuntimeError):
    """A solve with a `checkpoint` received SIGTERM, and stopped. The same call resumes it.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> try:
        ...     result = hjb.solve(hjb.load_case("semilinear"), comm=MPI.COMM_WORLD, checkpoint="checkpoint")
        ... except hjb.Interrupted:
        ...     print("submit the job again")
    """
