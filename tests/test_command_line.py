import csv
import json
import shutil

import numpy as np
import pytest
from conftest import ENVIRONMENT, ROOT
from references import gap

import hjbpod_mpi as hjb
from hjbpod_mpi.cases import CASES
from hjbpod_mpi.cli.arguments import _CASES, parse
from hjbpod_mpi.report.paper_figures import PAPER_FIGURES

QUICK = ("solve", "semilinear", "--scheme", "paper", "--modes", "2", "--no-baselines")


def read_json(path):
    return json.loads(path.read_text())


def read_csv(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_init_solve_and_simulate(hjbpod, tmp_path, comm):
    hjbpod(0, "init", "semilinear", "--out", "my problem.toml")
    assert "not written" in hjbpod(0, "init", "semilinear", "--out", "my problem.toml", status=2).stderr
    file, out = tmp_path / "my problem.toml", tmp_path / "my results"
    file.write_text('name = "<script>$x_$"\n' + file.read_text().replace('= "accurate"', '= "semi-implicit"'))
    done = hjbpod(2, "solve", file.name, "--out", out.name)
    assert done.stdout.count("solving on") == 1 and "\r" not in done.stdout

    summary, rows = read_json(out / "summary.json"), read_csv(out / "trajectory.csv")
    assert gap(summary["cost"], "semilinear") < 3e-4 and summary["converged"] and summary["warnings"] == []
    assert {"snapshots", "pod", "assembly", "solve", "closed_loop"} <= set(summary["seconds"])
    assert summary["peak_memory_bytes"] > 1e7 and summary["nodes"] == np.prod(summary["grid_shape"])
    replayed = hjb.simulate(hjb.load_case("semilinear"), [float(row["u0"]) for row in rows], comm=comm)
    assert replayed.cost == pytest.approx(summary["cost"], rel=1e-12)
    page = (out / "report.html").read_text()
    assert "<script>" not in page and page.count('src="data:image/png') == page.count("src=") == 5

    start = -0.7 * replayed.states[0]
    np.savetxt(tmp_path / "start.txt", start)
    hjbpod(2, "simulate", out, "--initial-state", "start.txt", "--noise", "0.5", "--seed", "3")
    expected = hjb.simulate(
        hjb.load_case("semilinear"), hjb.Controller.load(out), comm=comm, initial_state=start, noise=0.5, seed=3
    )
    assert read_json(out / "simulation/summary.json")["cost"] == pytest.approx(expected.cost, rel=1e-9)


def test_failures_leave_an_earlier_result_and_the_users_files_whole(hjbpod, tmp_path):
    out = tmp_path / "out"
    (out / "controller").mkdir(parents=True)
    mine = {out / "notes.txt": b"mine", out / "controller/notes.txt": b"mine too"}
    for path, content in mine.items():
        path.write_bytes(content)
    hjbpod(0, *QUICK, "--out", out)
    hjbpod(2, *QUICK, "--out", out, "--spacing", "0.2")
    before = contents(out)
    assert mine.items() <= before.items()
    hjbpod(2, *QUICK, "--out", out, "--modes", "90", status=2)
    assert contents(out) == before
    assert "did not converge" in hjbpod(2, *QUICK, "--out", out, "--max-iterations", "1", status=1).stderr
    assert before.items() <= contents(out).items()
    assert read_json(out / "unconverged/summary.json")["converged"] is False


def test_a_users_file_under_one_of_our_names_is_not_replaced(hjbpod, tmp_path):
    (tmp_path / "state.png").write_text("mine")
    assert "state.png was not written by hjbpod" in hjbpod(0, *QUICK, "--out", ".", status=2).stderr
    assert (tmp_path / "state.png").read_text() == "mine"


@pytest.mark.parametrize(
    ("ranks", "arguments", "message"),
    [
        (1, ("solve", "semilinar"), "Did you mean 'semilinear'"),
        (2, ("solve", "missing.toml"), "missing.toml: no such file"),
        (3, ("solve", "semilinear", "--modes", "two"), "--modes"),
        (3, ("solve", "semilinear", "--spacing", "0"), "spacing must be a positive"),
        (2, ("simulate", "nowhere"), "not found"),
        (2, (*QUICK, "-svd_type", "nonsense"), "-svd_type nonsense"),
    ],
)
def test_bad_input_gives_one_message_and_status_2(hjbpod, ranks, arguments, message):
    errors = hjbpod(ranks, *arguments, status=2).stderr
    assert errors.count("error:") == 1 and message in errors and "Traceback" not in errors


def test_petsc_options_arrive_from_both_places(hjbpod):
    done = hjbpod(2, *QUICK, "-svd_type", "cross", "-svd_view", "-log_view", env={"PETSC_OPTIONS": "-ksp_type gmres"})
    assert all(word in done.stdout for word in ("type: cross", "KSPSolve", "MatMult", "SVDSolve"))


def test_petsc_options_are_told_from_ours():
    words = "solve -log_view semilinear -ksp_rtol 1e-3 --modes 2 -svd_view -mat_shift -1.5"
    ours, theirs = parse(words.split(), quiet=True)
    assert (ours.problem, ours.modes) == ("semilinear", 2)
    assert theirs == ["-log_view", "-ksp_rtol", "1e-3", "-svd_view", "-mat_shift", "-1.5"]
    assert _CASES.split(", ") == list(CASES)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_pod_of_a_file(hjbpod, tmp_path, ranks):
    matrix = np.random.default_rng(0).standard_normal((50, 20))
    np.save(tmp_path / "s.npy", matrix.T.copy())
    hjbpod(ranks, "pod", "s.npy", "--layout", "rows", "--modes", "3", "--out", "out")
    left, values, _ = np.linalg.svd(matrix)
    assert [float(row["singular_value"]) for row in read_csv(tmp_path / "out/singular_values.csv")] == pytest.approx(
        values
    )
    assert np.abs(np.load(tmp_path / "out/modes.npy")) == pytest.approx(np.abs(left[:, :3]), abs=1e-9)


def test_plan_solves_and_writes_nothing(hjbpod, tmp_path):
    done = hjbpod(
        0, "plan", "advection-diffusion", "--scheme", "paper", "--modes", "4", "--spacing", "0.05", "--ranks", "64"
    )
    assert "32,029,920 nodes" in done.stdout and "506,220 on 64" in done.stdout
    assert not list(tmp_path.iterdir())


def test_study_resumes_and_observes_orders(hjbpod, tmp_path):
    study = ("study", "semilinear", "--modes", "2", "--hjb-step", "0.01", "--out", "out", "--spacing", "0.2", "0.1")
    assert hjbpod(2, *study).stdout.count("(solved)") == 2
    again = hjbpod(3, *study, "0.05").stdout
    assert (again.count("(solved)"), again.count("kept from")) == (1, 2) and "bound nothing" in again
    rows = read_csv(tmp_path / "out/study.csv")
    assert float(rows[2]["order_in_spacing"]) > 0.8 and not any(row["bound"] for row in rows)
    assert [float(row["gap"]) for row in rows] == pytest.approx(
        [gap(float(row["cost"]), "semilinear") for row in rows], abs=1e-6
    )


def test_quick_reproduction(python, tmp_path):
    python(0, ROOT / "tests/programs/with_quick_fits.py", "reproduce", "--quick", "--out", "out")
    rows = read_csv(tmp_path / "out/results.csv")
    assert sum(row["scheme"] == "paper" and row["noise"] == "0.0" for row in rows) == 15
    assert max(int(row["nodes"]) for row in rows) <= 300_000
    assert all((tmp_path / "out" / name).read_bytes().startswith(b"\x89PNG") for name in PAPER_FIGURES)


def test_doctor_spots_a_launcher_that_starts_lone_copies(hjbpod, tmp_path):
    assert "PROBLEM" not in hjbpod(0, "doctor").stdout
    launcher = tmp_path / "mpirun"
    launcher.write_text('#!/bin/sh\nshift 2\n"$@"\n"$@"\n')
    launcher.chmod(0o755)
    assert "lone copies" in hjbpod(0, "doctor", env={"HJBPOD_LAUNCHER": str(launcher)}, status=1).stdout


def test_lone_copies_refuse_to_run(hjbpod):
    from mpi4py import MPI

    foreign = (
        ("PMI_RANK", "PMI_SIZE")
        if MPI.get_vendor()[0] == "Open MPI"
        else ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE")
    )
    assert "lone copies" in hjbpod(0, *QUICK, env=dict(zip(foreign, "02", strict=True)), status=1).stderr


def test_a_second_set_up_installs_nothing():
    import subprocess

    if "HJBPOD_LAUNCHER" not in ENVIRONMENT:
        pytest.skip("this environment was not made by run_mpi.sh")
    done = subprocess.run(
        [shutil.which("bash"), ROOT / "run_mpi.sh", "--version"], capture_output=True, text=True, env=ENVIRONMENT
    )
    assert (done.stdout.strip(), done.stderr) == (f"hjbpod-mpi {hjb.__version__}", "")
