"""Runs in a problem file, as people save them."""

from datetime import datetime, timedelta

import h5py
import numpy as np
import pytest
import scipy.io

import hjbpod_mpi as hjb
from hjbpod_mpi.files import runs as run_files

STATES, CONTROLS = np.arange(12).reshape(6, 2) / 8 + 0.25, np.array([[0.5], [-1.5], [2.5], [0.125], [1.5]])
ROWS = [[k / 2, *y, u] for k, (y, u) in enumerate(zip(STATES.tolist(), [*CONTROLS[:, 0].tolist(), 0.5], strict=True))]


@pytest.fixture
def runs_of(comm, tmp_path):
    def load(model, step=0.5):
        (tmp_path / "problem.toml").write_text(
            "[cost]\ncontrol_weight = 1\ndiscount = 1\n[controls]\nlower = -3\nupper = 3\n"
            f"[time]\nstep = {step}\nhorizon = {4 * step}\n[model]\ninitial_state = [1, 0]\n{model}\n"
        )
        problem = hjb.load_problem(tmp_path / "problem.toml", comm=comm)[0]
        return [
            (run.read(0, len(run.controls) + 1).tolist(), run.controls.tolist()) for run in problem.model.recordings
        ]

    return load


def log(header="t,x,v,u", rows=ROWS, separator=","):
    return header + "\n" + "".join(separator.join(map(str, row)) + "\n" for row in rows)


DATED = [[(datetime(2024, 2, 29, 23, 59, 59) + timedelta(seconds=t)).isoformat(), *rest] for t, *rest in ROWS]
CLEAN = [(STATES.tolist(), CONTROLS.tolist())]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (log(), ""),
        (log("Rig 4\n\nTime [s];x (m);v (m/s);U", separator=";").replace(".", ",").replace("\n", "\r\n"), ""),
        (log("# t T v u", separator=" "), ""),
        (log("time,x,v,u\ns,m,m/s,N"), ""),
        (log("timestamp,x,v,u", DATED), ""),
        (log(rows=[*ROWS[:-1], [*ROWS[-1][:-1], ""]]), ""),
        (log("t,remark,,x,v,u", [[t, "checked", "", *rest] for t, *rest in ROWS]), ""),
        (log(",t,x,v,u", [[k, *row] for k, row in enumerate(ROWS)]), ""),
        (log('"valve, open",v,clock,x,spare', [[u, v, t, x, 7] for t, x, v, u in ROWS]),
         'time_column = "Clock"\ncontrol_columns = "valve, open"\nstate_columns = ["x", "v"]'),
        (log(""), "time_column = 0\ncontrol_columns = [3]"),
    ],
)  # fmt: skip
def test_a_log_in_any_dialect(runs_of, tmp_path, text, keys):
    (tmp_path / "log.csv").write_bytes(text.encode())
    assert runs_of(f'runs = "log.csv"\n{keys}') == CLEAN


def test_logs_are_matched_by_name_and_split_at_gaps(runs_of, tmp_path):
    (tmp_path / "a.csv").write_text(log(rows=ROWS + [[t + 40, *rest] for t, *rest in ROWS]))
    (tmp_path / "b.csv").write_text(log("U,V,X,t", [row[::-1] for row in [*ROWS, [3, "n/a", 1, 1]]]))
    assert runs_of('runs = "*.csv"') == CLEAN * 3


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (log(rows=[[1000 * t, *rest] for t, *rest in ROWS]), "", "500 apart in time, but step is 0.5"),
        (log(rows=[[t**2, *rest] for t, *rest in ROWS]), "", "uneven"),
        (log("t,x,v,valve"), "", "control_columns"),
        (log("k,x,v,u"), "", r"\(k, x, v\).*state_columns or time_column"),
        (log(), 'control_columns = "uu"', "no column 'uu'. It has: t, x, v, u"),
        (log(), 'state_columns = ["x", "u"]', "named twice"),
        (log(), "opaque = true", "opaque goes with step_function"),
    ],
)
def test_a_doubtful_log_is_refused(runs_of, tmp_path, text, keys, message):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(hjb.InputError, match=message):
        runs_of(f'runs = "log.csv"\n{keys}')


@pytest.mark.parametrize("held", [0, 1000])
def test_pairs_of_arrays_in_any_format(runs_of, tmp_path, monkeypatch, held):
    monkeypatch.setattr(run_files, "_HELD_UP_TO", held)
    for name in ("1.mat", "2.mat"):
        scipy.io.savemat(tmp_path / name, {"Y": STATES.T, "U": CONTROLS.T})
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["y"] = STATES
    np.save(tmp_path / "u.npy", CONTROLS[:, 0])
    pairs = '{states = "*.mat:Y", controls = "*.mat:U"}, {states = "run.h5:y", controls = "u.npy"}'
    assert runs_of(f"runs = [{pairs}]") == CLEAN * 3


def dated(form, first=datetime(2024, 3, 5, 23, 58), apart=60):
    return [[(first + timedelta(seconds=apart * k)).strftime(form), *row[1:]] for k, row in enumerate(ROWS)]


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("t,x,v,u", "%d/%m/%Y %H:%M:%S"),
        ("Zeit,x,v,u", "%d.%m.%y %H:%M"),
        ("time,x,v,u", "%m/%d/%Y %I:%M:%S %p"),
        ("stamp,x,v,u", "%d-%b-%Y %H:%M:%S.000"),
        ("time,x,v,u", '"%b %d, %Y %H:%M:%S"'),
        ("time,x,v,u", "%H:%M:%S"),
        ("Date,Time,x,v,u", "%Y-%m-%d,%H:%M:%S"),
    ],
)
def test_dates_in_any_form_are_read_and_checked(runs_of, tmp_path, header, form):
    (tmp_path / "log.csv").write_text(log(header, dated(form)))
    assert runs_of('runs = "log.csv"', step=60) == CLEAN
    with pytest.raises(hjb.InputError, match="60 apart in time, but step is 1"):
        runs_of('runs = "log.csv"\nstate_columns = ["x", "v"]', step=1)


def test_numbered_controls_are_in_the_order_of_their_numbers(comm, tmp_path):
    (tmp_path / "log.csv").write_text(log("t,x,u10,u2"))
    (tmp_path / "problem.toml").write_text(
        '[model]\nruns = "log.csv"\ninitial_state = [1]\n[cost]\ncontrol_weight = 1\ndiscount = 1\n'
        "[controls]\nlower = [-3, -3]\nupper = [3, 3]\n[time]\nstep = 0.5\nhorizon = 2\n"
    )
    (run,) = hjb.load_problem(tmp_path / "problem.toml", comm=comm)[0].model.recordings
    assert run.controls.tolist() == [[u, v] for _, _, v, u in ROWS[:-1]]


@pytest.mark.parametrize("gap", [",,,", ",Bad,Bad,Bad", ",#N/A,1,", ",I/O Timeout,,", ",1,#DIV/0!,"])
def test_a_row_without_values_splits_a_run(runs_of, tmp_path, gap):
    later = [[t + 3.5, *rest] for t, *rest in ROWS]
    (tmp_path / "log.csv").write_text(log() + log(f"3.0{gap}", later) + f"6.5{gap}\n")
    assert runs_of('runs = "log.csv"') == CLEAN * 2


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (log("t,x,v,u [kW]"), log("t,x,v,u [W]"), "'u' is in W, but in a.csv it is in kW"),
        (log("t,x,v,u\ns,mm,,N"), log("t x (m) v u", separator=" "), "'x' is in m, but in a.csv it is in mm"),
        (log("t,x2,x1,u"), log("t,x2,x1,u"), "x2 stands before x1"),
        (log(rows=[["noon", *row[1:]] for row in ROWS]), log(), "'t' holds 'noon', which cannot be read as a time"),
    ],
)
def test_logs_that_would_be_misread_are_refused(runs_of, tmp_path, first, second, message):
    (tmp_path / "a.csv").write_text(first)
    (tmp_path / "b.csv").write_text(second)
    with pytest.raises(hjb.InputError, match=message):
        runs_of('runs = "*.csv"')
