"""The best controller so far, which is what an interrupted solve leaves."""

import json
import os
import shutil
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
        self.folder, self._comm = folder and folder / storage.UNJUDGED, comm
        self.controller: Controller | None = None

    def keep(self, controller: Controller) -> None:
        self.controller = controller
        if self.folder is not None and sum(array.nbytes for array in controller.law.arrays().values()) <= _LARGEST:
            on_root(self._comm, lambda: self._write(controller))

    def _write(self, controller: Controller) -> None:
        assert self.folder is not None
        storage.save(self.folder / "controller", controller.parts, judged=False)
        (self.folder / "summary.json").write_text(json.dumps(_SUMMARY | {"law": controller.law.kind}, indent=2) + "\n")

    def _is_ours(self) -> bool:
        return self._comm.rank == 0 and self.folder is not None and self.folder.is_dir() and self.controller is not None

    def move_up(self) -> Path | None:
        """Into the result's own folder, unless an earlier result is there. Gives rank 0 the folder that holds it."""
        if self.folder is None or not self._is_ours():
            return None
        names = [path.name for path in self.folder.iterdir()]
        if any((self.folder.parent / name).exists() for name in names):
            return self.folder
        for name in names:
            os.replace(self.folder / name, self.folder.parent / name)
        self.folder.rmdir()
        return self.folder.parent

    def discard(self) -> None:
        if self.folder is not None and self._is_ours():
            shutil.rmtree(self.folder / "controller", ignore_errors=True)
            (self.folder / "summary.json").unlink(missing_ok=True)
            for folder in (self.folder, self.folder.parent):
                if not any(folder.iterdir()):
                    folder.rmdir()
