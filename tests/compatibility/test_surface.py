from typing import Annotated

import pytest
import typer
from fastapi import FastAPI, Query
from pydantic import create_model

from tests.compatibility import surface


@pytest.mark.parametrize("name", surface.SURFACES)
def test_what_was_released_still_holds_and_what_is_new_is_recorded(name):
    recorded, current = surface.recorded(name), surface.SURFACES[name]()
    assert surface.breaking_changes(recorded, current) == []
    assert current == recorded, "Run `python -m tests.compatibility.surface`."


def api(path="/a", limit=60, default=0, asks=None, gives=None):
    question = create_model("Question", **{"id": (str, ...)} | (asks or {}))
    answer = create_model("Answer", **(gives or {"time_s": (float, ...)}))
    app = FastAPI()

    @app.post(path, response_model=answer, operation_id="ask")
    def ask(body: question, ahead: Annotated[int, Query(le=limit)] = default): ...

    return set(surface.openapi_lines(app.openapi()))


@pytest.mark.parametrize(
    ("change", "breaks"),
    [
        ({"path": "/b"}, True),
        ({"limit": 30}, True),
        ({"default": 5}, True),
        ({"asks": {"id": (int, ...)}}, True),
        ({"asks": {"zone": (str, ...)}}, True),
        ({"gives": {"seconds": (float, ...)}}, True),
        ({"gives": {"time_s": (float | None, ...)}}, True),
        ({"gives": {"time_s": (float, 0)}}, True),
        ({"asks": {"zone": (str, "UTC")}}, False),
        ({"asks": {"id": (str | int, "a")}}, False),
        ({"gives": {"time_s": (float, ...), "more": (int, ...)}}, False),
    ],
)
def test_a_breaking_change_to_a_route_is_told_from_a_safe_one(change, breaks):
    assert bool(surface.breaking_changes(api(), api(**change))) == breaks


def released(file: str, port: int = 1): ...
def renamed(file: str, door: int = 1): ...
def demanding(file: str, extra: str, port: int = 1): ...
def extended(file: str, port: int = 1, host: str = ""): ...


def as_command(function):
    cli = typer.Typer()
    cli.command()(function)
    return set(surface.command_lines(typer.main.get_command(cli), "tool"))


def as_function(function):
    return set(surface.python_lines(function, "tool"))


@pytest.mark.parametrize("lines", [as_command, as_function])
@pytest.mark.parametrize(("new", "breaks"), [(renamed, True), (demanding, True), (extended, False)])
def test_a_breaking_change_to_parameters_is_told_from_a_safe_one(lines, new, breaks):
    assert bool(surface.breaking_changes(lines(released), lines(new))) == breaks
