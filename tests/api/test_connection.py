"""What the connection's limits need of uvicorn's internals. test_server.py tries the limits."""

import inspect
import tomllib
from pathlib import Path

import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from roadmirror.api.connection import BoundedConnection


def test_no_later_uvicorn_than_the_tested_one_can_be_installed():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    [requirement] = (each for each in project["dependencies"] if each.startswith("uvicorn"))
    major, minor = map(int, uvicorn.__version__.split(".")[:2])
    assert requirement.endswith(f">={major}.{minor},<{major}.{minor + 1}")


def test_each_hook_is_one_that_uvicorn_has():
    hooks = [name for name in vars(BoundedConnection) if not name.startswith("_")]
    assert "data_received" in hooks
    for name in hooks:
        ours, theirs = (getattr(kind, name) for kind in (BoundedConnection, HttpToolsProtocol))
        assert list(inspect.signature(ours).parameters) == list(
            inspect.signature(theirs).parameters
        )
