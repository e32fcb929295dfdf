import json
import subprocess
import sys

SCRIPT = """
import logging, sys, numpy
from roadmirror.api.logs import configure_logging
from roadmirror.api.settings import load_settings
configure_logging(load_settings(log_format=sys.argv[1]))
fields = {"code": "full", "rows": numpy.int64(3)}
logging.getLogger("roadmirror.x").error("No %s.", "room", extra=fields, exc_info=KeyError("k"))
"""


def logged(log_format):
    command = [sys.executable, "-c", SCRIPT, log_format]
    return subprocess.run(command, capture_output=True, text=True, check=True).stderr


def test_a_record_is_one_json_line_with_its_fields_and_exception():
    [entry] = map(json.loads, logged("json").splitlines())
    assert entry.pop("time").endswith("Z")
    assert entry == {
        "level": "error",
        "logger": "roadmirror.x",
        "message": "No room.",
        "code": "full",
        "rows": 3,
        "exception": "KeyError: 'k'",
    }


def test_text_shows_the_same():
    text = logged("text")
    assert all(part in text for part in ("error", "No room.", "code=full", "KeyError: 'k'"))
