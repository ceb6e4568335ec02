"""The records of a study: kept one a file so that it can resume, and written as a table."""

import json
import os
from pathlib import Path

from .._types import Comm
from .._version import __version__
from ..runtime.collective import on_root
from ..studies.study import Record
from .results import write_csv, write_json


class RecordFolder:
    def __init__(self, folder: Path, comm: Comm) -> None:
        self._folder = folder
        self._comm = comm

    def get(self, key: str) -> Record | None:
        def read() -> Record | None:
            try:
                record = json.loads((self._folder / f"{key}.json").read_bytes())
                return record if record["version"] == __version__ else None  # a table never mixes releases
            except (OSError, ValueError, KeyError, TypeError):
                return None

        return on_root(self._comm, read)

    def put(self, key: str, record: Record) -> None:
        def write() -> None:
            self._folder.mkdir(parents=True, exist_ok=True)
            write_json(self._folder / f"{key}.part", record | {"version": __version__})
            os.replace(self._folder / f"{key}.part", self._folder / f"{key}.json")

        on_root(self._comm, write)


def write_records(path: Path, columns: tuple[str, ...], records: list[Record]) -> None:
    write_csv(path, columns, ([record.get(name) for name in columns] for record in records))
