"""OSRM, Valhalla, SUMO and fastmm, which are installed apart from roadmirror, in ``.peers``."""

import os
import subprocess
from pathlib import Path

FOLDER = Path(__file__).parents[1] / ".peers"
MISSING = f"install benchmarks/requirements-peers.txt in a Python 3.12 environment at {FOLDER}"


def program(name: str) -> Path:
    path = FOLDER / "bin" / name
    if not path.exists():
        raise SystemExit(f"{name} is missing: {MISSING}")
    return path


def run(name: str, *arguments: object, folder: Path) -> str:
    """Run a peer's program in ``folder`` and return what it printed."""
    command = [program(name), *map(str, arguments)]
    # Valhalla's scripts look for themselves on the PATH.
    environment = os.environ | {"PATH": f"{FOLDER / 'bin'}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise RuntimeError(f"{name} failed with status {done.returncode}:\n{done.stderr[-2000:]}")
    return done.stdout
