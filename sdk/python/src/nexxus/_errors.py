"""The one error type of the SDK, and how long to wait after one that will pass."""

import random
from collections.abc import Mapping
from typing import Any, Self


class NexxusError(Exception):
    """A refusal by the server, or a failure to reach it."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        #: The server's stable code, or one of the SDK's: ``network``, ``signed_out``, ``closed``.
        self.code = code
        self.message = message
        #: The field at fault, if there is one.
        self.field: str | None = None
        #: The name of the limit that was passed, if one was.
        self.limit: str | None = None
        #: The HTTP status, if the error was a whole response.
        self.status: int | None = None
        #: How long the server asked us to wait.
        self.retry_after_seconds = 0.0

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"

    @classmethod
    def from_body(cls, body: Mapping[str, Any]) -> Self:
        """Reads the ``error`` of a response, receipt or frame."""
        error = cls(body["code"], body.get("message", ""))
        error.field = body.get("field")
        error.limit = body.get("limit")
        return error

    @property
    def is_temporary(self) -> bool:
        """Whether the trouble is of a kind that goes away by itself."""
        return self.code in ("network", "unavailable", "internal", "rate_limited")


def backoff_seconds(attempt: int, error: NexxusError | None = None) -> float:
    """The wait before retry number ``attempt``. Jitter spreads out the crowd after a restart."""
    ceiling = min(0.25 * (1 << min(attempt, 10)), 10.0)
    return max(random.uniform(ceiling / 2, ceiling), error.retry_after_seconds if error else 0.0)
