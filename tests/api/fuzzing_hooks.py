"""Loaded by Schemathesis. Without real ids, most requests would end at an unknown segment."""

import schemathesis

schemathesis.serializer.alias("application/x-ndjson", "text/plain")
schemathesis.serializer.alias("application/gpx+xml", "text/plain")


def with_real_ids(value, name=None):
    """Replace two in three of the segment ids with the town's."""
    if isinstance(value, dict):
        return {key: with_real_ids(item, key) for key, item in value.items()}
    if isinstance(value, list):
        return [with_real_ids(item, name) for item in value]
    if (
        name in ("segment_id", "segment_ids", "ids")
        and isinstance(value, str)
        and len(value) % 3 < 2
    ):
        return f"s{len(value) + 1}"
    return value


@schemathesis.hook
def map_case(context, case):
    for part in ("body", "query", "path_parameters"):
        setattr(case, part, with_real_ids(getattr(case, part)))
    return case
