import ast
import re

import pytest
from conftest import ROOT

import hjbpod_mpi

PACKAGE = ROOT / "hjbpod_mpi"
FLOW = [
    "_types _version errors",
    "environments folders vectors",
    "runtime",
    "codegen",
    "problem",
    "migrations",
    "linalg",
    "plants",
    "simulation",
    "reduction",
    "settings",
    "optimisation",
    "grids",
    "hjb",
    "controller",
    "synthesis",
    "safety",
    "learning",
    "tasks",
    "transforms",
    "verdict",
    "pipeline",
    "studies",
    "cases",
    "report",
    "files",
    "cli",
    "__main__",
]
LEVEL = {part: level for level, parts in enumerate(FLOW) for part in parts.split()}
MODULES = [path for path in sorted(PACKAGE.rglob("*.py")) if path != PACKAGE / "__init__.py"]


def part_of(path):
    return path.relative_to(PACKAGE).with_suffix("").parts[0]


def imports(path):
    """Parts of this package ("" for its public names) and other packages that a module imports anywhere."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = path.parents[node.level - 1].relative_to(PACKAGE).parts if node.level else ()
            yield (*base, *(node.module or "").split("."))[0]


def imported_by(part):
    return {name for path in MODULES if part_of(path) == part for name in imports(path)}


@pytest.mark.parametrize("part", LEVEL)
def test_imports_point_back_up_the_flow(part):
    ahead = {
        (path.name, name)
        for path in MODULES
        if part_of(path) == part
        for name in imports(path)
        if LEVEL.get(name, 0) > LEVEL[part]
    }
    assert ahead <= {("result.py", "report")}  # how a result shows itself in a notebook
    assert "" not in imported_by(part) or part == "cases"


def test_every_part_has_a_place_in_the_flow():
    assert {part_of(path) for path in MODULES} == set(LEVEL)


def test_parts_know_no_more_than_they_must():
    assert "reduction" not in imported_by("hjb")
    assert imported_by("cases") & set(LEVEL) <= {"cases", "_types"}
    assert not (imported_by("controller") | imported_by("grids")) & {
        "runtime",
        "problem",
        "mpi4py",
        "petsc4py",
        "numba",
    }
    on_world = [path for path in MODULES if re.search(r"(=|return) MPI\.COMM_WORLD", path.read_text())]
    assert {part_of(path) for path in on_world} == {"cli"}


def test_no_module_reaches_into_anothers_private_members():
    for path in MODULES:
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Attribute)]
        own = {node.attr for node in nodes if ast.unparse(node.value) == "self"} | {
            "_replace",
            "_getvalue",
            "_getframe",
            "_pre_finalize",
        }  # libraries' own
        assert {node.attr for node in nodes if re.match("_[a-z]", node.attr)} <= own, path


def test_only_the_makers_of_laws_know_their_kinds():
    for path in MODULES:
        if part_of(path) not in ("controller", "synthesis"):
            assert not re.search(r"controller\.(table|riccati|fitted)\b", path.read_text()), path


def test_every_public_name_loads_and_is_documented():
    manual = (ROOT / "docs/api.md").read_text()
    for name in set(hjbpod_mpi.__all__) - {"__version__"}:
        assert getattr(hjbpod_mpi, name).__doc__ and re.search(rf":: {name}\b", manual), name


def test_every_key_of_the_problem_file_is_documented():
    from hjbpod_mpi.files.sections import KEYS

    manual = (ROOT / "docs/problem-file.md").read_text()
    assert [key for keys in KEYS.values() for key in keys if not re.search(rf"`[^`]*\b{key}\b", manual)] == []
