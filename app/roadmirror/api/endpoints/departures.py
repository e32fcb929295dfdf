"""What routes, tables and isochrones all take and give: points, a departure, and a snapshot."""

from functools import cached_property
from typing import Annotated, Any

import orjson
from fastapi import Response
from pydantic import BaseModel, ConfigDict, Field

from roadmirror.api.responses.schemas import Time, instant
from roadmirror.engine.snapshot import MAX_HORIZON_MIN
from roadmirror.errors import InputError
from roadmirror.model.calendar import MINUTE_MS
from roadmirror.routing.journeys import Dispatcher
from roadmirror.service.clock import iso
from roadmirror.service.service import Service
from roadmirror.tables.times import parse_time_ms

_MOST_AHEAD_MIN = 7 * 1440 + 60  # a week, even across a change of the clocks
_LATELY_MIN = 5  # A time this little in the past means now.
_MOST_TIME_CHARS = 100

# A latitude over 90 is refused later, where it can be seen whether the two numbers are swapped.
_Degrees = Annotated[float, Field(ge=-180, le=180, strict=True)]
LonLat = tuple[_Degrees, _Degrees]


class Departing(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    depart_in_min: float = Field(0, ge=0, le=MAX_HORIZON_MIN, strict=True)
    depart_at: str | int | None = Field(
        None, description="In place of `depart_in_min`: a time up to a week ahead."
    )


class Departed(BaseModel):
    departure: Time
    cycle: int = Field(examples=[118])
    model: str = Field(description="The model's version.")
    stale: bool = Field(description="A newer snapshot is overdue.")


class Moment:
    """The snapshot, the closures and the time with which one request is answered."""

    def __init__(self, service: Service) -> None:
        self._service, self._latest = service, service.latest
        self.model = self._latest.snapshot.model
        self.now_ms = max(service.clock.now_ms(), self._latest.snapshot.time_ms)
        self.dispatcher = Dispatcher(self._latest.snapshot, service.closures.current)

    def depart_ms(self, wanted: Departing) -> int:
        if wanted.depart_at is None:
            return self.now_ms + round(MINUTE_MS * wanted.depart_in_min)
        if wanted.depart_in_min:
            raise InputError("Give either `depart_at` or `depart_in_min`, not both.")
        return self.time_ms(wanted.depart_at, "`depart_at`")

    def time_ms(self, given: str | int, label: str) -> int:
        """A time in the coming week. An error calls it ``label``."""
        at_ms = parse_time_ms(str(given)[:_MOST_TIME_CHARS], self.model.timezone)
        ahead_min = (at_ms - self.now_ms) / MINUTE_MS
        if not -_LATELY_MIN <= ahead_min <= _MOST_AHEAD_MIN + self.model.calendar.slot_min:
            raise InputError(
                f"{label} is {given}, and the server's time is {iso(self.now_ms)}. "
                "Give a time from then to a week ahead.",
                "bad_departure",
            )
        return max(at_ms, self.now_ms)

    def departed(self, depart_ms: int) -> dict[str, Any]:
        """The fields of ``Departed``."""
        return {
            "departure": instant(depart_ms),
            "cycle": self._latest.cycle,
            "model": self.model.version,
            "stale": self._stale,
        }

    @cached_property
    def _stale(self) -> bool:
        return self._service.status().stale


def json_response(answer: dict[str, Any], media_type: str = "application/json") -> Response:
    """Encode an answer without checking its schema, which would take longer than finding it."""
    options = orjson.OPT_UTC_Z | orjson.OPT_SERIALIZE_NUMPY
    return Response(orjson.dumps(answer, option=options), media_type=media_type)
