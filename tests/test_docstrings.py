"""Every public name has a docstring with its parameters, and an example that runs."""

import doctest
import inspect
import re

import pytest

import hjbpod_mpi as hjb

NAMES = [name for name in hjb.__all__ if name != "__version__"]
NOT_MADE_BY_USERS = {"Controller", "Observer", "Result", "InputError", "SimulationError", "Interrupted"}


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_is_documented_by_an_example_that_runs(name, tmp_path, monkeypatch):
    public = getattr(hjb, name)
    for parameter in () if name in NOT_MADE_BY_USERS else inspect.signature(public).parameters:
        assert re.search(rf"^ +{parameter}: ", inspect.getdoc(public), re.MULTILINE), parameter
    monkeypatch.chdir(tmp_path)
    results = [doctest.DocTestRunner().run(test) for test in doctest.DocTestFinder().find(public, globs={})]
    assert ">>>" in public.__doc__ and sum(result.attempted for result in results) > 0
    assert not any(result.failed for result in results)
