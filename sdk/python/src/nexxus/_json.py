"""JSON as the server reads it. What has no certain meaning is refused, never guessed."""

import json
from datetime import UTC, date, datetime
from typing import Any, TypeAlias

from ._errors import NexxusError

#: An object of a model, or any other JSON object. Dates in it are strings.
Object: TypeAlias = dict[str, Any]


def _spell(value: object) -> str:
    if isinstance(value, datetime):
        if value.utcoffset() is None:
            raise ValueError(f"the datetime {value} has no time zone")
        return value.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    if isinstance(value, date):
        return value.isoformat()
    raise TypeError(f"JSON cannot hold a {type(value).__name__}")


def encode(value: object) -> str:
    """JSON text, with aware datetimes and dates as strings."""
    try:
        return json.dumps(value, default=_spell, allow_nan=False, separators=(",", ":"))
    except (TypeError, ValueError) as cause:
        raise NexxusError("invalid_request", str(cause)) from cause


def present(**values: object) -> Object:
    """The keyword arguments that are not ``None``."""
    return {name: value for name, value in values.items() if value is not None}
