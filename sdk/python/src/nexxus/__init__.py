"""An asyncio client for Nexxus: sign-in, writes, queries and live views."""

from ._client import Applied, Client, Page
from ._errors import NexxusError
from ._json import Object
from ._view import Status, View

__all__ = ["Applied", "Client", "NexxusError", "Object", "Page", "Status", "View"]
