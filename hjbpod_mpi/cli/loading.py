"""From a command's arguments to a problem and its settings."""

import re
from argparse import Namespace
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from .._types import Comm
from ..cases import CASES, load_case
from ..errors import InputError
from ..files.formats.stored import suggestion
from ..problem.arrays import fraction
from ..problem.problem import Problem
from ..settings import RIVALS, Settings


def load(name: str, mesh: int | None, noise: float | None, comm: Comm) -> tuple[Problem, Settings]:
    if name in CASES:
        problem = load_case(name, mesh=mesh)
        settings = Settings()
    elif not Path(name).suffix and not Path(name).exists():
        hint = f"{suggestion(name, list(CASES))} The cases are: {', '.join(CASES)}."
        raise InputError(f"{name!r} is neither a problem file nor a case.{hint}")
    elif mesh is not None:
        raise InputError("--mesh is for reaction-2d and wake; in a problem file, set mesh under [model].")
    else:
        from ..files.problem_file import load_problem  # its readers are slow to import

        problem, settings = load_problem(name, comm=comm)
    return (problem if noise is None else problem.replaced(noise=fraction(noise, "--noise"))), settings


def overridden(settings: Settings, changes: dict[str, Any]) -> Settings:
    """Options that were given win over the file's settings, and over their rivals there."""
    given = {field.name: changes[field.name] for field in fields(Settings) if changes.get(field.name) is not None}
    cleared: dict[str, Any] = {name: None for rivals in RIVALS if set(rivals) & set(given) for name in rivals}
    return replace(settings, **(cleared | given))


def from_arguments(arguments: Namespace, comm: Comm) -> tuple[Problem, Settings]:
    problem, settings = load(arguments.problem, arguments.mesh, arguments.noise, comm)
    return problem, overridden(settings, vars(arguments))


def default_folder(name: str, suffix: str = "") -> Path:
    return Path("results") / (re.sub(r"[^\w-]+", "_", Path(name).stem) + suffix)
