"""The best controller so far, which is what an interrupted solve leaves."""

import json
from contextlib import suppress
from pathlib import Path

from .._types import Comm
from ..controller import storage
from ..controller.feedback import Controller
from ..runtime.collective import on_root

_LARGEST = 64_000_000  # bytes; one rank writes it while the others wait
_SUMMARY = {"format_version": 1, "judged": False, "headline": storage.NOT_JUDGED, "warnings": [storage.NOT_JUDGED]}


class Unjudged:
    """Keeps it in `folder`, if there is one, as soon as it is made: a launcher may kill the ranks within a second."""

    def __init__(self, folder: Path | None, comm: Comm) -> None:
        self.folder = folder and folder / storage.UNJUDGED
        self._comm = comm
        self.controller: Controller | None = None

    def keep(self, controller: Controller) -> None:
        self.controller = controller
        if self.folder is not None and sum(array.nbytes for array in controller.law.arrays().values()) <= _LARGEST:
            on_root(self._comm, lambda: self._write(controller))

    def _write(self, controller: Controller) -> None:
        assert self.folder is not None
        storage.save(self.folder / "controller", controller.parts, judged=False)
        (self.folder / "summary.json").write_text(json.dumps(_SUMMARY | {"law": controller.law.kind}, indent=2) + "\n")

    @property
    def is_on_disk(self) -> bool:
        """For rank 0."""
        if self._comm.rank != 0 or self.folder is None:
            return False
        return (self.folder / "controller" / storage.HEADER).exists()

    def discard(self) -> None:
        if self.folder is None or not self.is_on_disk:
            return
        with suppress(OSError):  # such as a folder that holds other files too
            for name in (*(f"controller/{name}" for name in storage.FILES), "summary.json"):
                (self.folder / name).unlink(missing_ok=True)
            for folder in (self.folder / "controller", self.folder, self.folder.parent):
                folder.rmdir()
