"""The exported C, compiled, against Python."""

import ctypes
import json
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from conftest import ROOT

import hjbpod_mpi as hjb
from hjbpod_mpi.files.c_source import c_source

RELEASED = ROOT / "tests/released"
FLAGS = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2"]
pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


def compiled(controller, folder, name="plant"):
    source = c_source(controller, name)
    (folder / "controller.h").write_text(source.header)
    (folder / "controller.c").write_text(source.code)
    subprocess.run(["cc", *FLAGS, "-shared", "-fPIC", "controller.c", "-lm", "-o", "c.so"], cwd=folder, check=True)
    return ctypes.CDLL(str(folder / "c.so")), source


def self_test(controller, folder, precisions=("double", "single"), spoil=lambda code: code):
    """Compiles and runs the exported test vectors, which hold control, value and `contains` to Python's."""
    if not shutil.which("cc"):
        return
    (folder / "self_test").mkdir(exist_ok=True)
    for precision in precisions:
        source = c_source(controller, "plant", precision=precision)
        for name, text in (("controller.h", source.header), ("controller.c", spoil(source.code))):
            (folder / name).write_text(text)
        (folder / "self_test/main.c").write_text(source.self_test)
        stays_single = ["-Wdouble-promotion"] if precision == "single" else []
        subprocess.run(["cc", *FLAGS, "-O0", *stays_single, "-c", "controller.c"], cwd=folder, check=True)
        subprocess.run(["cc", *FLAGS, "-O0", "self_test/main.c", "controller.o", "-lm"], cwd=folder, check=True)
        said = subprocess.run([folder / "a.out"], text=True, capture_output=True)
        assert said.returncode == 0 and int(said.stdout.split()[1]) > 20, said.stdout


def call(function, *arrays):
    function(*(array.ctypes.data_as(ctypes.c_void_p) for array in arrays))
    return arrays[-1]


@pytest.mark.parametrize(
    "saved", ["v1/graded", "v1/handover", "v1/listed", "v2/grid", "v2/fitted", "v2/riccati", "v10"]
)
def test_every_law_agrees_near_and_far(tmp_path, saved):
    controller, random = hjb.Controller.load(RELEASED / saved), np.random.default_rng(0)
    library, arrays = compiled(controller, tmp_path)[0], controller.law.arrays()
    along = arrays.get("modes", np.eye(controller.size))
    for size in np.geomspace(1e-3, 1e6, 300):
        state = size * (along @ random.standard_normal(along.shape[1]) + 1e-3 * random.standard_normal(controller.size))
        assert call(library.hjbpod_control, state, np.empty(controller.inputs)) == pytest.approx(
            controller(state), abs=1e-9
        )
    assert np.isnan(call(library.hjbpod_control, np.full(controller.size, np.nan), np.empty(controller.inputs))).all()


@pytest.mark.parametrize("kind", ["linear", "cubic", "periodic", "cautious", "function", "map"])
def test_the_observer_agrees_along_a_closed_loop(comm, tmp_path, kind):
    term = {"cubic": hjb.Polynomial([0, 0, 0, -1]), "periodic": hjb.Pointwise(np.sin, inner=[1, 0], outer=[[0], [1]])}
    options = {"discount": 0.5, "step": 0.1, "horizon": 4, "sensors": hjb.Sensors(np.eye(2), [0.01, 0.1])}
    options |= {"stepping": "accurate"} | (
        {"periodic": {0: 2 * np.pi}, "stepping": "implicit"} if kind == "periodic" else {}
    )
    model = hjb.Model([[0, 1], [0, 0]], [0, 1], nonlinearity=term.get(kind))
    if kind == "function":
        model = hjb.FunctionModel(lambda y, u: [y[1], np.sin(y[0]) - y[1] * np.abs(y[1]) + u[0]], 2)
    if kind == "map":
        model = hjb.StepModel(lambda y, u: y + 0.1 * np.array([y[1], np.clip(np.tanh(y[0]) + u[0], -2, 2)]), 2)
        del options["stepping"]
    problem = hjb.Problem(model, hjb.QuadraticCost(), hjb.ControlBox(-3, 3), [1, 0], **options)
    controller, random = (
        hjb.solve(problem, hjb.Settings(law="riccati", baselines=False), comm=comm).controller,
        np.random.default_rng(0),
    )
    if kind in ("function", "map"):
        controller.save(tmp_path / "saved")
        controller = hjb.Controller.load(tmp_path / "saved")
        assert json.loads((tmp_path / "saved/controller.json").read_text())["format_version"] == 13
    if kind == "cautious":
        mixed = {"caution": np.array(0.5), "linear_law": np.array([[-2, -3, 0.01]]), "limits": np.array([[-3.0], [3]])}
        controller.filter = replace(controller.filter, **mixed)
        controller.save(tmp_path / "saved")
        controller = hjb.Controller.load(tmp_path / "saved")
        assert controller.filter.tempered(np.array([1, 1]), np.ones(1)) == pytest.approx([-1])
    (library, source), observer = compiled(controller, tmp_path), controller.observer()
    memory = call(library.hjbpod_observer_reset, np.empty(source.observer_bytes // 8))

    def both(state):
        readings = np.where(random.random(2) < 0.2, np.nan, state + 0.01 * random.standard_normal(2))
        readings[0] += 2 * np.pi * (kind == "periodic")
        control = observer(readings)
        assert call(library.hjbpod_observer_step, memory, readings, np.empty(1)) == pytest.approx(control, abs=1e-9)
        assert memory[:2] == pytest.approx(observer.state, abs=1e-9)
        return control

    assert np.abs(hjb.simulate(problem, both, comm=comm).states[-1]).max() < 0.2


@pytest.mark.parametrize("saved", ["v1/listed", "v2/fitted", "v3", "v6", "v7", "v8/grid", "v8/recursion", "v9"])
def test_the_test_vectors_pass_in_both_precisions(tmp_path, saved):
    self_test(hjb.Controller.load(RELEASED / saved), tmp_path)


def test_the_test_vectors_notice_wrong_code(tmp_path):
    with pytest.raises(AssertionError, match="FAILED"):
        self_test(
            hjb.Controller.load(RELEASED / "v2/riccati"),
            tmp_path,
            spoil=lambda code: code.replace("] - dot", "] + dot"),
        )


def test_a_call_gives_its_status(tmp_path):
    controller = hjb.Controller.load(RELEASED / "v7")
    library, source = compiled(controller, tmp_path)

    def status(function, *arrays):
        arrays = [np.array(array, float) for array in arrays]
        return function(*(array.ctypes.data_as(ctypes.c_void_p) for array in arrays))

    for state, set_point, expected in (
        ([0.5, 0.5], 0.5, 0),
        ([np.nan, 0], 0.5, 1),
        ([0.5, 0.5], 1.5, 2),
        ([99, 9], 0.5, 4),
    ):
        assert status(library.hjbpod_control_with, state, [0.5], [set_point], [0]) == expected

    # A call that fails leaves the observer as it was.
    memory, observer = call(library.hjbpod_observer_reset, np.empty(source.observer_bytes // 8)), controller.observer()
    for set_point, applied in ((0.5, 0.4), (np.nan, 0.4), (0.5, np.nan), (0.5, 0.4)):
        arguments = (np.array([entry]) for entry in (0.45, set_point, applied))
        control = call(library.hjbpod_observer_step_with, memory, *arguments, np.empty(1))
        expected = [np.nan] if np.isnan(set_point + applied) else observer(0.45, set_point=set_point, applied=applied)
        assert control == pytest.approx(expected, abs=1e-9, nan_ok=True)


def test_it_refuses_to_be_compiled_without_its_tests_for_nan(tmp_path):
    compiled(hjb.Controller.load(RELEASED / "v2/riccati"), tmp_path)
    said = subprocess.run(["cc", "-Ofast", "-c", "controller.c"], cwd=tmp_path, capture_output=True, text=True)
    assert said.returncode and "without -Ofast" in said.stderr


def test_a_name_stays_text(tmp_path):
    name = 'Wärme */ "; #error ??/\n\\ // %s'
    compiled(hjb.Controller.load(RELEASED / "v2/riccati"), tmp_path, name)
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "controller.h"\nint main(void) { fputs(HJBPOD_NAME, stdout); }\n'
    )
    subprocess.run(["cc", *FLAGS, "main.c", "-o", "main"], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "main"]).decode() == name


def test_the_command_gives_the_size_or_the_reason(hjbpod, tmp_path):
    assert "bytes of constants" in hjbpod(0, "export", RELEASED / "v2/grid", "--to", "c", "--out", "c").stdout
    assert "int hjbpod_control(const double *state, double *control);" in (tmp_path / "c/controller.h").read_text()
    with pytest.raises(hjb.InputError, match="triangulation"):
        c_source(hjb.Controller.load(RELEASED / "v1/vertices"), "")


def test_two_controllers_link_into_one_program_and_may_overwrite_their_state(comm, tmp_path):
    options = {"discount": 0.5, "step": 0.1, "horizon": 8, "stepping": "accurate"}
    problem = hjb.Problem(
        hjb.Model([[0, 1], [-1, 0]], np.eye(2)), hjb.QuadraticCost([10, 1]), hjb.ControlBox(-9, 9), [1, 0], **options
    )
    controllers = {"left": hjb.solve(problem, comm=comm).controller, "right": hjb.Controller.load(RELEASED / "v2/grid")}
    for prefix, controller in controllers.items():
        source = c_source(controller, "hjbpod_plant", prefix)
        (tmp_path / prefix).mkdir()
        (tmp_path / prefix / "controller.h").write_text(source.header)
        (tmp_path / prefix / "controller.c").write_text(source.code)
    main = ["#include <stdio.h>", '#include "left/controller.h"', '#include "right/controller.h"', "int main(void) {"]
    main += [
        "double y[LEFT_STATES] = {1, 0}, z[RIGHT_STATES] = {0}, u[RIGHT_INPUTS];",
        "left_control(y, y); right_control(z, u);",
    ]
    (tmp_path / "main.c").write_text("\n".join([*main, 'printf("%f %f %s", y[0], y[1], LEFT_NAME); return 0; }\n']))
    subprocess.run(["cc", *FLAGS, "main.c", "left/controller.c", "right/controller.c", "-lm"], cwd=tmp_path, check=True)
    *control, name = subprocess.check_output([tmp_path / "a.out"], text=True).split()
    assert list(map(float, control)) == pytest.approx([-2.401, -0.281], abs=1e-3) and name == "hjbpod_plant"
    for prefix in ("2fast", "a-b", ""):
        with pytest.raises(hjb.InputError, match="no name in C"):
            c_source(controller, "plant", prefix)
