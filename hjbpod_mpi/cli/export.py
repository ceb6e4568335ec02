"""`hjbpod export`."""

from argparse import Namespace

from .._types import Comm
from ..controller.feedback import Controller
from ..errors import InputError
from ..files.c_source import c_source
from ..files.publishing import publishing
from ..files.results import read_summary
from ..runtime.collective import on_root


def run(arguments: Namespace, comm: Comm) -> int:
    folder = arguments.out or arguments.result / "c"

    def write() -> None:
        controller = Controller.load(arguments.result)
        summary = read_summary(arguments.result)[1]
        try:
            source = c_source(controller, str(summary.get("problem", "controller")), arguments.prefix)
        except InputError as error:
            raise InputError(f"{arguments.result}: {error}") from None
        (staging / "controller.h").write_text(source.header)
        (staging / "controller.c").write_text(source.code)
        observer = f", and {source.observer_bytes} bytes for each observer" if source.observer_bytes else ""
        print(f"{source.constant_bytes} bytes of constants{observer}; {len(source.code)} bytes of source.")
        if summary.get("warnings"):
            print(f"warning: its solve gave {len(summary['warnings'])} warning(s). Read them in report.html first.")

    with publishing(folder, comm) as staging:
        on_root(comm, write)
    if comm.rank == 0:
        print(f"Written to {folder}. Compile controller.c with your program, and link with -lm.")
    return 0
