"""What users rely on, as lines of text: the HTTP API, the commands and the Python names.

Most lines are promises, and removing one breaks somebody. A line ``X demands Y`` is a condition on
callers of X, and adding one breaks those who call X today. After adding to the surface, record it:

    python -m tests.compatibility.surface
"""

import argparse
import inspect
import sys
from enum import Enum
from pathlib import Path

import typer

import roadmirror
import roadmirror.ising
from roadmirror.api.app import create_app
from roadmirror.api.settings import ServerSettings
from roadmirror.cli import create_cli

_BOUNDS = ("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "minItems", "maxItems")


def breaking_changes(old, new):
    removed = {line for line in old - new if " demands " not in line}
    demanded = {line for line in new - old if line.partition(" demands ")[0] in old}
    return sorted([f"- {line}" for line in removed] + [f"+ {line}" for line in demanded])


def openapi_lines(document):
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            yield from (route, f"{route} is named {operation['operationId']}")
            if {} not in operation.get("security", [{}]):
                yield f"{route} demands the key"
            for parameter in operation.get("parameters", []):
                name = f"{route} {parameter['in']} {parameter['name']}"
                yield from _taken(name, parameter["schema"], document)
                if parameter.get("required"):
                    yield f"{route} demands {parameter['name']}"
            yield from _body_lines(route, operation, document)


def _body_lines(route, operation, document):
    body = operation.get("requestBody", {})
    if body.get("required"):
        yield f"{route} demands a body"
    for kind, content in body.get("content", {}).items():
        yield from _taken(f"{route} takes {kind} $", content["schema"], document)
    for status, response in operation["responses"].items():
        for kind, content in response.get("content", {}).items():
            schema = content.get("schema", {})
            # Every route has the same errors, so their shape is recorded once.
            name = "any error" if "problem" in kind else f"{route} {status}"
            yield from _given(f"{name} gives {kind} $", schema, document)


def _alternatives(schema, document):
    if "$ref" in schema:
        schema = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
    if "anyOf" in schema:
        return [found for one in schema["anyOf"] for found in _alternatives(one, document)]
    kinds = schema.get("type", "any")
    return [schema | {"type": kind} for kind in ([kinds] if isinstance(kinds, str) else kinds)]


def _members(name, schema):
    yield from ((f"{name}.{key}", part) for key, part in schema.get("properties", {}).items())
    if "items" in schema:
        yield f"{name}[]", schema["items"]


def _taken(name, schema, document):
    """An input may come to take more types and values, never fewer."""
    if "default" in schema:
        yield f"{name} defaults to {schema['default']}"
    for one in _alternatives(schema, document):
        typed = f"{name} as {one['type']}"
        yield typed
        yield from (f"{name} = {value}" for value in one.get("enum", []))
        yield from (f"{typed} demands {bound} {one[bound]:g}" for bound in _BOUNDS if bound in one)
        yield from (f"{typed} demands {key}" for key in one.get("required", []))
        for member, part in _members(name, one):
            yield from _taken(member, part, document)


def _given(name, schema, document, optional=False):
    """An output keeps its very types: a new null would break its readers too."""
    alternatives = _alternatives(schema, document)
    kinds = ["|".join(map(str, one.get("enum", [one["type"]]))) for one in alternatives]
    yield f"{name}: {'|'.join(sorted(kinds))}{', optional' * optional}"
    for one in alternatives:
        always = {f"{name}[]", *(f"{name}.{key}" for key in one.get("required", []))}
        for member, part in _members(name, one):
            yield from _given(member, part, document, member not in always)


def command_lines(command, name):
    yield name
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    for parameter in command.params:
        flags = [*parameter.opts, *parameter.secondary_opts]
        if parameter in arguments:
            flags = [f"argument {arguments.index(parameter) + 1}"]
        for flag in flags:
            yield f"{name} {flag}{' (switch)' * getattr(parameter, 'is_flag', False)}"
            yield from (f"{name} {flag} = {c}" for c in parameter.type_descriptor.choices or [])
        if parameter.required:
            yield f"{name} demands {flags[0]}"
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from command_lines(subcommand, f"{name} {word}")


def python_lines(thing, name):
    yield name
    if inspect.isclass(thing) and issubclass(thing, Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    elif inspect.isclass(thing):
        yield from (f"{name} is a {base.__name__}" for base in thing.__mro__[1:-1])
        yield from (
            f"{name}.{field}" for field in inspect.get_annotations(thing) if field[0] != "_"
        )
        for member, value in vars(thing).items():
            if member == "__init__" or not member.startswith("_"):
                yield from python_lines(getattr(value, "__func__", value), f"{name}.{member}")
    elif inspect.isfunction(inspect.unwrap(thing)):
        yield from _parameter_lines(thing, name)


def _parameter_lines(function, name):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name == "self":
            continue
        yield f"{name} takes {parameter.name}"
        if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {parameter.name} at {place}"
        variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if parameter.default is parameter.empty and not variadic:
            yield f"{name} demands {parameter.name}"


def _http():
    # No request is made, so the routes need no service.
    return set(openapi_lines(create_app(ServerSettings.model_construct(), None).openapi()))


def _commands():
    variables = {f"ROADMIRROR_{name.upper()}" for name in ServerSettings.model_fields}
    return variables | set(command_lines(typer.main.get_command(create_cli()), "roadmirror"))


def _python():
    return {
        line
        for module in (roadmirror, roadmirror.ising)
        for name in module.__all__
        for line in python_lines(getattr(module, name), f"{module.__name__}.{name}")
    }


SURFACES = {"http": _http, "commands": _commands, "python": _python}


def baseline(surface):
    return Path(__file__).with_name(f"{surface}.txt")


def recorded(surface):
    return set(baseline(surface).read_text().splitlines())


def main():
    parser = argparse.ArgumentParser(description="Record the public surface.")
    parser.add_argument("--allow-breaking", action="store_true")
    allow_breaking = parser.parse_args().allow_breaking
    current = {surface: lines() for surface, lines in SURFACES.items()}
    broken = [c for name, new in current.items() for c in breaking_changes(recorded(name), new)]
    if broken and not allow_breaking:
        sys.exit("\n".join(["These changes would break users. Nothing was recorded.", *broken]))
    for surface, lines in current.items():
        baseline(surface).write_text("".join(f"{line}\n" for line in sorted(lines)))


if __name__ == "__main__":
    main()
