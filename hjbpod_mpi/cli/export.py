"""`hjbpod export`."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from .._types import Comm
from ..controller.feedback import Controller
from ..controller.storage import Record
from ..errors import InputError
from ..files.c_source import c_source
from ..files.publishing import publishing
from ..files.results import read_summary
from ..pipeline.summary import verdict_in
from ..runtime.collective import on_root
from .arguments import DO_NOT_RELY


def _with_its_verdict(controller: Controller, summary: dict[str, Any]) -> Controller:
    """An earlier release kept the verdict only in the summary beside the controller."""
    if controller.verdict is not None or not summary.keys() >= {"headline", "warnings"}:
        return controller
    return controller.replaced(record=Record(verdict_in(summary), None, np.empty(0)))


def run(arguments: Namespace, comm: Comm) -> int:
    folder = arguments.out or arguments.result / "c"

    def write() -> bool:
        summary = read_summary(arguments.result)[1]
        with warnings.catch_warnings(action="ignore"):  # the verdict is printed below
            controller = _with_its_verdict(Controller.load(arguments.result), summary)
        try:
            source = c_source(
                controller, str(summary.get("problem", "controller")), arguments.prefix, arguments.precision
            )
        except InputError as error:
            raise InputError(f"{arguments.result}: {error}") from None
        (staging / "controller.h").write_text(source.header)
        (staging / "controller.c").write_text(source.code)
        (staging / "self_test").mkdir()
        (staging / "self_test" / "main.c").write_text(source.self_test)
        observer = f", and {source.observer_bytes} bytes for each observer" if source.observer_bytes else ""
        print(f"{source.constant_bytes} bytes of constants{observer}; {len(source.code)} bytes of source.")
        verdict = controller.verdict
        if verdict is not None and not verdict["reliable"]:
            print(verdict["headline"], *(f"warning: {warning}" for warning in verdict["warnings"]), sep="\n")
        return verdict is None or verdict["reliable"]

    with publishing(folder, comm) as staging:
        is_reliable = on_root(comm, write)
    if comm.rank == 0:
        print(f"Written to {folder}. Compile controller.c with your program, and link with -lm.")
        print("To check it on your target, compile it with self_test/main.c instead, and run that.")
    return 0 if is_reliable else DO_NOT_RELY
