"""The ``roadmirror`` command: one module for each subcommand."""

import importlib
import os
import sys
from pathlib import Path

import typer

from roadmirror.errors import RoadmirrorError


def create_cli() -> typer.Typer:
    cli = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, add_completion=False)
    cli.callback()(lambda: None)
    for name in "demo calibrate serve predict replay evaluate network match models state".split():
        if Path(__file__).with_name(f"{name}.py").exists():
            module = importlib.import_module(f"roadmirror.cli.{name}")
            if hasattr(module, "app"):
                cli.add_typer(module.app, name=name)
            else:
                cli.command()(getattr(module, name))
    return cli


def main() -> None:
    # Our matrices are small. The threads of BLAS would only spin, on cores that others need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        create_cli()()
    except RoadmirrorError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
