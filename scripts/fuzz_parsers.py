"""Damage good files at random: `fuzz_parsers.py [SECONDS]`. Each must give a result or an `InputError`, and soon."""

import random
import re
import sys
import tempfile
import time
import traceback
from pathlib import Path

import scipy.io
import scipy.sparse as sparse
from mpi4py import MPI

import hjbpod_mpi as hjb
from hjbpod_mpi.files.data import read_array

PROBLEM = """name = "rod"
[model]
operator = [[0, 1], [-1, 0.5]]
input = [0, 1]
initial_state = [1, 0]
polynomial = [0, 0, 0, -1]
other_starts = [[0.5, 0.5]]
mass = [1, 2]
[cost]
control_weight = 0.1
output = [1, 0]
output_target = 0.1
discount = 1
[controls]
lower = -1
upper = 1
levels = 5
[state_bounds]
lower = -2
upper = 2
[sensors]
matrix = [1, 0]
noise = 0.01
[time]
step = 0.1
horizon = 3
[settings]
nodes = [11, 11]
law = "grid"
"""
WORDS = ["", "0", "-1", "1e308", "1e-320", "nan", "inf", "9" * 30, "1000000000", "true", '"x"', '"1+2j"', "[]", "[[]]"]
WORDS += ["{}", "{a = 1}", "[1, [2]]", '["a"]', "1979-05-27", "\n", ";", ",", "\0", "é", "(", "[1, 2, 3]", "0.5"]


def samples(folder: Path) -> dict[str, bytes]:
    matrix = sparse.random(4, 4, 0.5, "csc", random_state=0)
    scipy.io.hb_write(folder / "a.rua", matrix)
    scipy.io.mmwrite(folder / "a.mtx", matrix)
    written = {name: (folder / name).read_bytes() for name in ("a.rua", "a.mtx")}
    octave = (Path(__file__).parents[1] / "tests/samples/octave_one.txt").read_bytes()
    tables = {"a.csv": b"x;y\n1,5;-2\n3;4e-2\n", "a.txt": b"1 1 4.0\n2 1 -1\n2 2 3\n", "a.json": b"[[1, 2], [3, 4.5]]"}
    return written | tables | {"a.m": octave, "p.toml": PROBLEM.encode()}


def damaged(data: bytes, chance: random.Random) -> bytes:
    for _ in range(chance.randint(1, 3)):
        pattern = chance.choice([rb"[-\w.]+", rb"(?<== ).*", rb"(?<== ).*", rb".*\n", rb"(?s)."])
        if found := list(re.finditer(pattern, data)):
            part, other = chance.choice(found), chance.choice(found)[0]
            new = chance.choice([other, chance.choice(WORDS).encode(), chance.choice(WORDS).encode()])
            data = data[: part.start()] + new + data[part.end() :]
    return data[: chance.randrange(len(data) + 1)] if chance.random() < 0.05 else data


with tempfile.TemporaryDirectory() as name:
    folder, chance, faults, count = Path(name), random.Random(0), {}, 0
    good, end = list(samples(folder).items()), time.monotonic() + float([*sys.argv[1:], 120][0])
    while (started := time.monotonic()) < end:
        file, data = chance.choice(good + good[-1:] * 5)
        (folder / file).write_bytes(data := damaged(data, chance))
        try:
            hjb.load_problem(folder / file, comm=MPI.COMM_SELF) if file == "p.toml" else read_array(file, folder)
        except hjb.InputError:
            pass
        except Exception as error:
            faults.setdefault(f"{error!r:.90} at {traceback.extract_tb(error.__traceback__)[-1]}", data)
        if time.monotonic() - started > 5:
            faults[f"slow: {file} {count}"] = data
        count += 1
for fault, data in faults.items():
    print(fault, [line for line in data.splitlines() if not any(line in text.splitlines() for _, text in good)])
print(f"{count:,} files, {len(faults)} faults")
sys.exit(bool(faults))
