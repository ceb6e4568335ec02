"""`hjbpod init`."""

from argparse import Namespace
from pathlib import Path

from .._types import Comm
from ..cases import load_case
from ..errors import InputError
from ..files.template import template
from ..runtime.collective import on_root


def run(arguments: Namespace, comm: Comm) -> int:
    text = template(load_case(arguments.case))
    path = arguments.out or Path(f"{arguments.case}.toml")

    def write() -> None:
        try:
            with open(path, "x", encoding="utf-8") as file:
                file.write(text)
        except OSError as error:
            raise InputError(f"{path}: not written ({error.strerror}). Name a new file with --out.") from None
        print(f"Wrote {path}. Edit it, then solve it with `hjbpod solve`.")

    on_root(comm, write)
    return 0
