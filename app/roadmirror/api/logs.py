"""Structured logs: JSON Lines for a collector, or the same fields as text for a terminal."""

import logging
import sys

import orjson
from structlog import dev, processors, stdlib
from structlog.typing import EventDict, Processor

from roadmirror.api.settings import ServerSettings


def _formatter(as_json: bool) -> logging.Formatter:
    """Both show the fields that a record was given as ``extra``."""
    fields: list[Processor] = [stdlib.add_log_level, stdlib.ExtraAdder()]
    renderer: Processor
    if as_json:
        fields += [
            processors.TimeStamper("iso", key="time"),
            stdlib.add_logger_name,
            processors.format_exc_info,
            processors.EventRenamer("message"),
        ]
        renderer = processors.JSONRenderer(_json)
    else:
        fields.append(processors.TimeStamper("%H:%M:%S", utc=False))
        renderer = dev.ConsoleRenderer(0, colors=False, exception_formatter=dev.plain_traceback)
    return stdlib.ProcessorFormatter(renderer, foreign_pre_chain=fields)


def _json(entry: EventDict, **_: object) -> str:
    return orjson.dumps(entry, default=str, option=orjson.OPT_SERIALIZE_NUMPY).decode()


def configure_logging(settings: ServerSettings) -> None:
    """Send every logger's records to standard error, with only warnings from libraries."""
    chosen = settings.log_format
    handler = logging.StreamHandler()
    handler.setFormatter(
        _formatter(not sys.stderr.isatty() if chosen == "auto" else chosen == "json")
    )
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    logging.getLogger("roadmirror").setLevel(settings.log_level.upper())
