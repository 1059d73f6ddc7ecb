"""The client that programs use.

Invariant: a write keeps one idempotency key through all its retries, so it takes effect once.
"""

import asyncio
import json
import time
import uuid
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypedDict, Unpack
from urllib.parse import quote

from ._connection import Connection
from ._errors import NexxusError, backoff_seconds
from ._json import Object, encode, present
from ._session import Session, TokenSource
from ._view import Subscription, View


@dataclass(frozen=True)
class Applied:
    """The receipt of a write that took effect."""

    id: str
    version: int
    #: The object as stored. ``None`` after a delete, or if the author may not read it.
    data: Object | None


@dataclass(frozen=True)
class Page:
    """One page of a query."""

    items: list[Object]
    #: ``None`` on the last page.
    cursor: str | None
    #: ``None`` unless the query had ``count=True``.
    total: int | None


class Query(TypedDict, total=False):
    """Which objects of a model to read, and in what order."""

    filter: Mapping[str, Any] | None
    #: Paths, with ``-`` in front for descending order.
    sort: Sequence[str] | None
    #: The size of a page, or of a live window.
    limit: int | None
    #: Only the object with this id.
    model_id: str | None
    #: Only objects that this user created.
    user_id: str | None


def _wire_query(model: str, query: Query) -> Object:
    # Unknown names are passed on, for the server to refuse by name.
    renamed = {"model_id": "modelId", "user_id": "userId"}
    given = present(**{renamed.get(name, name): value for name, value in query.items()})
    copy: Object = json.loads(encode({"model": model, **given}))
    return copy


def _base_url(url: str) -> str:
    if not url.startswith(("http://", "https://", "ws://", "wss://")):
        raise NexxusError("invalid_request", f"{url!r} must start with http:// or https://")
    return url.rstrip("/")


class Client:
    """A client of one app. Use it with ``async with``, or call ``close``.

    ``token`` is a key, or a source of an outside issuer's tokens, to use instead of signing in.
    ``socket_url`` is where the WebSocket worker is, if not at ``url``. A write is retried for
    ``retry_seconds``. A silent link is pinged after ``heartbeat_seconds``, and given up after
    half as long again.
    """

    def __init__(
        self,
        url: str,
        app_id: str,
        *,
        token: TokenSource | None = None,
        socket_url: str | None = None,
        retry_seconds: float = 60,
        heartbeat_seconds: float = 15,
    ) -> None:
        self._session = Session(_base_url(url), app_id, token)
        self._connection = Connection(self._session, _base_url(socket_url or url), heartbeat_seconds)
        self._retry_seconds = retry_seconds

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Closes every view and connection. The session stays valid on the server."""
        await self._connection.close()
        await self._session.close()

    @property
    def user(self) -> Object | None:
        """Who is signed in."""
        return (self._session.current or {}).get("user")

    async def register(
        self, username: str, password: str, details: Mapping[str, Any] | None = None
    ) -> Object:
        """Creates a user and signs in as them."""
        return await self._sign_in(
            "/user/register", present(username=username, password=password, details=details)
        )

    async def login(self, username: str, password: str) -> Object:
        """Signs in. Open views start over as the new user."""
        return await self._sign_in("/user/login", {"username": username, "password": password})

    async def logout(self) -> None:
        """Ends the session. Open views start over as an anonymous device."""
        await self._session.sign_out()
        self._connection.start_over()

    async def request(self, method: str, path: str, body: object = None) -> Any:
        """Calls any REST route with the session's token."""
        return await self._session.request(method, path, body)

    async def get(self, model: str, object_id: str) -> Object:
        """One object. Raises ``not_found`` if it is missing or hidden."""
        # No id starts with a dot, and in a URL `..` would name another route.
        if object_id[:1] in ("", "."):
            raise NexxusError("not_found", f"there is no {model} {object_id!r}")
        found: Object = await self.request(
            "GET", f"/model/{quote(model, safe='')}/{quote(object_id, safe='')}"
        )
        return found

    async def query(
        self, model: str, *, cursor: str | None = None, count: bool = False, **query: Unpack[Query]
    ) -> Page:
        """One page of a query."""
        body = _wire_query(model, query) | present(cursor=cursor, count=count or None)
        page = await self.request("POST", "/query", body)
        return Page(page["items"], page.get("cursor"), page.get("total"))

    async def iterate(self, model: str, **query: Unpack[Query]) -> AsyncIterator[Object]:
        """Every object of a query, fetched a page at a time."""
        cursor = None
        while True:
            page = await self.query(model, cursor=cursor, **query)
            for item in page.items:
                yield item
            if (cursor := page.cursor) is None:
                return

    def subscribe(self, model: str, **query: Unpack[Query]) -> View:
        """A live view of the whole result or, with ``limit``, of its first objects."""
        subscription = Subscription(_wire_query(model, query))
        self._connection.add(subscription)
        return View(subscription, self._connection.remove)

    async def create(self, model: str, data: Mapping[str, Any]) -> Applied:
        """Creates an object. ``data`` may hold its ``id``."""
        fields = {name: value for name, value in data.items() if name != "id"}
        return await self._write_one(action="create", model=model, id=data.get("id"), data=fields)

    async def put(
        self, model: str, object_id: str, data: Mapping[str, Any], *, if_version: int | None = None
    ) -> Applied:
        """Creates the object, or replaces all its fields."""
        return await self._write_one(
            action="put", model=model, id=object_id, data=dict(data), ifVersion=if_version
        )

    async def update(
        self, model: str, object_id: str, changes: Mapping[str, Any], *, if_version: int | None = None
    ) -> Applied:
        """Sets some fields, by dotted path. ``None`` removes a field."""
        patches = [{"op": "replace", "path": [path], "value": [value]} for path, value in changes.items()]
        return await self.patch(model, object_id, patches, if_version=if_version)

    async def patch(
        self, model: str, object_id: str, patches: Sequence[Object], *, if_version: int | None = None
    ) -> Applied:
        """Applies patches, all or none."""
        return await self._write_one(
            action="patch", model=model, id=object_id, patches=patches, ifVersion=if_version
        )

    async def delete(self, model: str, object_id: str, *, if_version: int | None = None) -> Applied:
        """Deletes an object."""
        return await self._write_one(action="delete", model=model, id=object_id, ifVersion=if_version)

    async def write(self, writes: Sequence[Mapping[str, Any]]) -> list[Applied | NexxusError]:
        """Sends a batch, in the form of ``POST /write``, and gives each write's outcome.

        Raises if the batch is refused whole, or if it is undecided after ``retry_seconds``. In the
        second case it may still take effect: give each write a ``key`` to be able to ask again.
        """
        undecided = {index: {"key": uuid.uuid4().hex, **write} for index, write in enumerate(writes)}
        outcomes: dict[int, Applied | NexxusError] = {}
        deadline = time.monotonic() + self._retry_seconds
        epoch = self._session.epoch
        attempts = 0
        while undecided:
            try:
                if epoch != self._session.epoch:
                    raise NexxusError("signed_out", "the user changed before the write was confirmed")
                await self._decide(undecided, outcomes)
            except NexxusError as error:
                delay = backoff_seconds(attempts, error)
                if not error.is_temporary or time.monotonic() + delay > deadline:
                    raise
                attempts += 1
                await asyncio.sleep(delay)
        return [outcomes[index] for index in range(len(writes))]

    async def _decide(self, undecided: dict[int, Object], outcomes: dict[int, Applied | NexxusError]) -> None:
        """Moves writes from ``undecided`` to ``outcomes``, and raises if any are left."""
        answer = await self.request("POST", "/write?wait=true", {"writes": list(undecided.values())})
        for index, receipt in zip(list(undecided), answer["results"], strict=True):
            if receipt["status"] == "applied":
                outcomes[index] = Applied(receipt["id"], receipt.get("version", 0), receipt.get("data"))
            elif "error" in receipt and not (error := NexxusError.from_body(receipt["error"])).is_temporary:
                outcomes[index] = error
            else:
                continue
            del undecided[index]
        if undecided:
            raise NexxusError("unavailable", f"{len(undecided)} writes are still queued")

    async def _write_one(self, **write: object) -> Applied:
        [outcome] = await self.write([present(**write)])
        if isinstance(outcome, NexxusError):
            raise outcome
        return outcome

    async def _sign_in(self, path: str, body: Object) -> Object:
        await self._session.sign_in(path, body)
        self._connection.start_over()
        return self.user or {}
