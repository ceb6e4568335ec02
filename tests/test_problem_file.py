import json

import numpy as np
import pytest
import scipy.io

import hjbpod_mpi as hjb
from hjbpod_mpi.cases import CASES
from hjbpod_mpi.files.template import template

FILE = """
[model]
operator = "data/model.mat:A"
input = "data/model.mat:B"
initial_state = "data/start.csv"
polynomial = [0, 1, 0, -1]
[cost]
state_weight = 0.01
control_weight = 0.01
discount = 1
[controls]
lower = -1
upper = 1
[time]
step = 0.05
horizon = 3
stepping = "semi-implicit"
"""


@pytest.fixture
def load(tmp_path, comm):
    case = hjb.load_case("semilinear")
    (tmp_path / "data").mkdir()
    scipy.io.savemat(tmp_path / "data/model.mat", {"A": case.model.operator, "B": case.model.input.T})
    (tmp_path / "data/start.csv").write_text(
        "w\n" + "\n".join(repr(v).replace(".", ",") for v in case.initial_state.tolist())
    )

    def write_and_load(text, encoding="utf-8"):
        (tmp_path / "problem.toml").write_text(text, encoding=encoding)
        return hjb.load_problem(tmp_path / "problem.toml", comm=comm)

    return write_and_load


def cost(problem, comm):
    return hjb.simulate(problem, 0.01 * np.ones(problem.model.inputs), comm=comm).cost


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_states_the_same_problem_as_the_case(load, comm, encoding):
    problem, _ = load(FILE.replace("[cost]", "[Cost]").replace("state_weight", "State-Weight"), encoding)
    assert cost(problem, comm) == pytest.approx(cost(hjb.load_case("semilinear"), comm), rel=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_init_states_each_case(load, comm, name):
    case = hjb.load_case(name)
    problem, _ = load(template(case))
    assert problem.stepping == ("discrete" if name == "pendulum" else "accurate")
    assert problem.times == pytest.approx(case.times, rel=1e-8) and problem.needs_extension == case.needs_extension
    short = (one.replaced(stepping=case.stepping, times=one.times[:20]) for one in (problem, case))
    assert cost(next(short), comm) == pytest.approx(cost(next(short), comm), rel=1e-9)
    assert np.array_equal(problem.controls.values, case.controls.values)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("discount", "discont", "Did you mean 'discount'"),
        ("[time]", "[tme]", "Did you mean 'time'"),
        ("horizon = 3", "horizon = 3\nmodes = 2", r"belongs in \[settings\]"),
        ("step = 0.05", "step = 0,05", "line 15.*decimal points"),
        ("step = 0.05", "step = -1", "step must be a positive"),
        ("discount = 1", "", "needs discount"),
        ("model.mat:A", "model.mat:B", "model.mat:B: operator must be square"),
        ("start.csv", "Start.CSV", "no such file. Did you mean 'start.csv'"),
        ("state_weight = 0.01", 'state_weight = "data/model.mat:A"', "model.mat:A: state_weight is not symmetric"),
        ("lower = -1\nupper = 1", "values = []", "empty"),
        ("[model]", "format_version = 2\n[model]", "Upgrade"),
        ("polynomial = [0, 1, 0, -1]", 'pointwise = "os.system"', "python_module"),
    ],
)
def test_mistakes_name_the_file_and_the_fix(load, old, new, message):
    with pytest.raises(hjb.InputError, match=f"problem.toml: .*{message}"):
        load(FILE.replace(old, new))


def test_no_bounds_and_no_discount(load, tmp_path):
    (tmp_path / "upper.csv").write_text("Inf\n")
    text = FILE.replace("lower = -1", "lower = -inf").replace("upper = 1", 'upper = "upper.csv"')
    problem, _ = load(text.replace("discount = 1", "discount = 0"))
    assert (problem.controls.lower, problem.controls.upper, problem.discount) == (-np.inf, np.inf, 0)


@pytest.mark.parametrize("written", ['"data/model.mat:A"', '["data/model.mat:A"]'])
def test_a_bilinear_term_needs_no_input(load, written):
    model = load(FILE.replace('input = "data/model.mat:B"', f"bilinear = {written}").replace("0, 1, 0, -1", "0"))[
        0
    ].model
    state = np.cos(np.arange(99.0))
    assert model.rate(state, np.array([0.5])) == pytest.approx(1.5 * model.operator @ state)


def test_functions_come_from_the_named_module(load, tmp_path, comm):
    (tmp_path / "mine.py").write_text("def reaction(w):\n    return w - w**3\n")
    problem, _ = load(
        'python_module = "mine.py"' + FILE.replace("polynomial = [0, 1, 0, -1]", 'pointwise = "reaction"')
    )
    assert cost(problem, comm) == pytest.approx(cost(hjb.load_case("semilinear"), comm), rel=1e-12)


def test_a_pointwise_function_of_several_fields(load, tmp_path):
    (tmp_path / "mine.py").write_text("def cycle(w):\n    return [w[1] * w[2], w[0] * w[2], -w[0] * w[1]]\n")
    text = FILE.replace("polynomial = [0, 1, 0, -1]", 'pointwise = "cycle"\nfields = 3')
    model = load('python_module = "mine.py"' + text)[0].model
    state = np.cos(np.arange(99.0))
    a, b, c = state.reshape(3, 33)
    assert model.rate(state, np.zeros(1)) == pytest.approx(model.operator @ state + np.ravel([b * c, a * c, -a * b]))


@pytest.mark.parametrize("scheme", ["default", "paper"])
def test_ready_made_snapshots_in_either_orientation(load, tmp_path, comm, scheme):
    snapshots, costs = hjb.collect_snapshots(hjb.load_case("semilinear"), comm=comm).rows, []
    for matrix in (snapshots, snapshots.T):
        np.save(tmp_path / "s.npy", matrix)
        problem, settings = load(FILE + f'[settings]\nscheme = "{scheme}"\nmodes = 2\nsnapshots = "s.npy"')
        result = hjb.solve(problem, settings, comm=comm)
        assert result.gap < 1e-3
        costs.append(result.cost)
    assert costs[0] == pytest.approx(costs[1], rel=1e-8)


def test_a_complex_model_and_targets(load, tmp_path):
    np.savez(tmp_path / "m.npz", A=[[1j, 0], [1, -1]], y=[1j, 2])
    model = '[model]\noperator = "m.npz:A"\ninput = [1, 0]\ninitial_state = "m.npz:y"\ncubic_modulus = "-1+0.5i"\n'
    costs = FILE[FILE.index("[cost]") :].replace("[cost]", '[cost]\noutput = [0, 1]\noutput_target = "1j"')
    problem, _ = load(model + costs.replace("discount", "control_target = 0.5\ndiscount"))
    y, u = np.array([1j, 2]), np.array([0.25])
    rate = np.array([[1j, 0], [1, -1]]) @ y + [0.25, 0] + (-1 + 0.5j) * abs(y) ** 2 * y
    assert problem.model.rate(problem.initial_state, u) == pytest.approx(np.r_[rate.real, rate.imag])
    assert problem.cost.evaluate(problem.initial_state, u) == pytest.approx(0.01 * (abs(2 - 1j) ** 2 + 0.25**2))


def test_triplets_periods_and_a_counting_first_row(load, tmp_path):
    (tmp_path / "A.txt").write_text("1 2 1\n2 3 1\n3 2 -1\n3 3 -1.5\n")
    (tmp_path / "Q.csv").write_text("0,1,2\n1.5,0,0\n0,1,0\n0,0,1\n")
    model = '[model]\noperator = "A.txt"\ninput = [0, 0, 1]\ninitial_state = [361, 0, 0]\nperiodic = {0 = 360}\n'
    problem, _ = load(model + FILE[FILE.index("[cost]") :].replace("state_weight = 0.01", 'state_weight = "Q.csv"'))
    assert problem.model.operator.toarray().tolist() == [[0, 1, 0], [0, 0, 1], [0, -1, -1.5]]
    assert problem.initial_state.tolist() == [1, 0, 0] and problem.cost.state_weight[0, 0] == 1.5


@pytest.mark.parametrize(
    ("name", "encoding"), [("Реактор", "cp1251"), ("反应器", "gbk"), ("봉", "euc_kr"), ("Größe à 5 °C", "cp1252")]
)
def test_a_name_in_a_legacy_code_page_is_right_or_refused(load, name, encoding):
    if encoding == "cp1252":
        assert load(f'name = "{name}"{FILE}', encoding)[0].name == name
    else:
        with pytest.raises(hjb.InputError, match="Save the file as UTF-8"):
            load(f'name = "{name}"{FILE}', encoding)


@pytest.mark.long
def test_a_family_with_a_schedule_goes_through_the_commands(hjbpod, tmp_path):
    (tmp_path / "plant.py").write_text("def heating(t):\n    return [0.0, 1.0 if t < 1 else 0.0]\n")
    (tmp_path / "plant.toml").write_text("""
        python_module = "plant.py"
        [model]
        operator = [[0, 1], [0, 0]]
        input = [0, 1]
        parametric = [[[0, 0], [-1, 0]]]
        source_function = "heating"
        initial_state = [1, 0]
        [cost]
        control_weight = 0.1
        discount = 0
        terminal_cost = 1
        [controls]
        lower = -2
        upper = 2
        [parameters]
        lower = 0.5
        upper = 2
        [time]
        step = 0.1
        horizon = 2
    """)
    hjbpod(2, "solve", "plant.toml", "--out", "out")
    record = json.loads((tmp_path / "out/summary.json").read_text())["parameters"]
    assert record["values"] == [[0.5], [1.25], [2]] and max(record["gaps"]) < 1e-3
    assert "arameters" in (tmp_path / "out/report.html").read_text()
    hjbpod(0, "simulate", "out", "--parameters", "2")
    simulated = json.loads((tmp_path / "out/simulation/summary.json").read_text())
    assert simulated["cost"] == pytest.approx(record["costs"][2], rel=1e-4)
    assert "must be from" in hjbpod(0, "simulate", "out", "--parameters", "3", status=2).stderr
    hjbpod(0, "export", "out", "--to", "c")
