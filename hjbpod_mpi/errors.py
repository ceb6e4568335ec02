"""The exceptions that the package raises on purpose."""


class InputError(ValueError):
    """Bad input. The message names the cause and what to change."""


class SimulationError(InputError):
    """A simulation gave NaN, blew up, or could not take a step."""


class SurrogateError(InputError):
    """A reduced model failed where the user's own does not."""


class Interrupted(RuntimeError):
    """A solve received SIGTERM and stopped after writing its checkpoint."""
