"""Structured logs: JSON Lines for a collector, or the same fields as text for a terminal."""

import logging
import sys
from datetime import UTC, datetime

import orjson

from roadmirror.api.settings import ServerSettings

# Whatever else a record holds was passed as `extra`.
_BUILT_IN = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC)
        fields = {name: value for name, value in vars(record).items() if name not in _BUILT_IN}
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if not self._as_json:
            pairs = "".join(f" {name}={value!r}" for name, value in fields.items())
            line = f"{time.astimezone():%H:%M:%S} {record.levelname:<7} {record.getMessage()}"
            return f"{line}{pairs}\n{trace}".rstrip()
        entry = {
            "time": time.isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **fields,
            **({"exception": trace} if trace else {}),
        }
        return orjson.dumps(entry, default=str, option=orjson.OPT_SERIALIZE_NUMPY).decode()


def configure_logging(settings: ServerSettings) -> None:
    """Send every logger's records to standard error, with only warnings from libraries."""
    chosen = settings.log_format
    handler = logging.StreamHandler()
    handler.setFormatter(
        _Formatter(not sys.stderr.isatty() if chosen == "auto" else chosen == "json")
    )
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    logging.getLogger("roadmirror").setLevel(settings.log_level.upper())
