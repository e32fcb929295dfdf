"""Schemathesis against a running server. ROADMIRROR_FUZZ_EXAMPLES lengthens the run."""

import os
import subprocess
import sys
from pathlib import Path

from tests.servers import running_server

CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_schema_conformance,unsupported_method"
)


def test_no_request_gets_a_server_error_or_an_undocumented_answer(town_store, tmp_path):
    hooks = {"SCHEMATHESIS_HOOKS": str(Path(__file__).with_name("fuzzing_hooks.py"))}
    with running_server(town_store, tmp_path / "state", "--clock", "manual") as server:
        done = subprocess.run(
            [
                *(
                    Path(sys.executable).with_name("schemathesis"),
                    "run",
                    f"{server.url}/openapi.json",
                ),
                *("--checks", CHECKS, "--seed", "0", "--phases", "examples,fuzzing"),
                *("--max-examples", os.environ.get("ROADMIRROR_FUZZ_EXAMPLES", "25")),
                *("--exclude-path", "/v1/stream"),  # it never ends
                *("--request-timeout", "120", "--suppress-health-check", "all"),
            ],
            cwd=tmp_path,
            env=os.environ | hooks,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert "Traceback" not in server.log()
