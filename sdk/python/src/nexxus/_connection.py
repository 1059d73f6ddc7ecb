"""Keeps one WebSocket open for as long as a client has views.

Invariant: a view is either following the server, or says in its status that it is not.
"""

import asyncio
import json
import logging
import time

import aiohttp

from ._errors import NexxusError, backoff_seconds
from ._json import encode
from ._link import Link
from ._session import Session
from ._view import Subscription

_log = logging.getLogger("nexxus")

_FRAME_BYTES_MAX = 64 << 20
# A connection that lasted this long has proved itself, and backoff starts over.
_STABLE_SECONDS = 5
_TOO_LARGE, _TOKEN_INVALID, _TOKEN_EXPIRED = 1009, 4001, 4002


class Connection:
    """Connects, reconnects with backoff, and renews the token on the open socket."""

    def __init__(self, session: Session, url: str, heartbeat_seconds: float) -> None:
        self._session = session
        self._url = url
        self._heartbeat_seconds = heartbeat_seconds
        self._subscriptions: set[Subscription] = set()
        self._link: Link | None = None
        self._task: asyncio.Task[None] | None = None
        self._unfinished: set[asyncio.Task[None]] = set()
        self._refused_token: str | None = None
        self._message_bytes_max = 1 << 20

    def add(self, subscription: Subscription) -> None:
        self._subscriptions.add(subscription)
        if self._link is not None:
            self._link.subscribe(subscription)
        elif self._task is None or self._task.done():
            self._restart()

    def remove(self, subscription: Subscription) -> None:
        self._subscriptions.discard(subscription)
        subscription.update("closed")
        if not self._subscriptions:
            self._restart()
        elif self._link is not None:
            self._link.unsubscribe(subscription)

    def start_over(self) -> None:
        """Empties every view and loads it again, because the session is now another's."""
        for subscription in self._subscriptions:
            subscription.clear("loading")
        self._restart()

    async def close(self) -> None:
        for subscription in list(self._subscriptions):
            self.remove(subscription)
        await asyncio.gather(*self._unfinished, return_exceptions=True)

    def _restart(self) -> None:
        if self._task is not None:
            self._task.cancel()
        self._drop_link()
        self._task = asyncio.create_task(self._run()) if self._subscriptions else None
        if self._task is not None:
            self._unfinished.add(self._task)
            self._task.add_done_callback(self._unfinished.discard)

    def _drop_link(self) -> None:
        if self._link is not None:
            self._link.close()
        self._link = None

    async def _run(self) -> None:
        attempts = 0
        while True:
            started = time.monotonic()
            try:
                error = await self._serve()
            except NexxusError as refusal:
                error = refusal
            except (aiohttp.ClientError, OSError) as cause:
                error = NexxusError("network", f"cannot reach {self._url}: {cause!r}")
            except Exception as cause:
                # Such as a token source that raises. The views must not wait for a task that has died.
                _log.exception("the connection failed")
                error = NexxusError("internal", repr(cause))
            self._drop_link()
            if not error.is_temporary and error.code != "token_expired":
                for subscription in self._subscriptions:
                    subscription.clear("error", error)
                return
            for subscription in self._subscriptions:
                if subscription.status in ("loading", "live"):
                    subscription.update("offline")
            if time.monotonic() - started > _STABLE_SECONDS:
                attempts = 0
            _log.warning("reconnecting after %s", error)
            await asyncio.sleep(backoff_seconds(attempts, error))
            attempts += 1

    async def _serve(self) -> NexxusError:
        """Runs one connection, and says why it ended."""
        session = self._session
        token = await session.token(self._refused_token)
        models = (await session.request("GET", "/app"))["models"]
        transient = {name for name, model in models.items() if model.get("transient")}
        async with session.http.ws_connect(
            f"{self._url}/ws",
            params={"app": session.app_id},
            heartbeat=self._heartbeat_seconds,
            max_msg_size=_FRAME_BYTES_MAX,
            timeout=aiohttp.ClientWSTimeout(ws_close=1),
        ) as socket:
            # The token goes in a message, as addresses end up in the logs of proxies.
            await socket.send_str(encode({"event": "auth", "data": {"token": token}}))
            link = Link(self._subscriptions, transient, self._message_bytes_max)
            tasks = [
                asyncio.create_task(job) for job in (self._write(socket, link), self._renew(link, token))
            ]
            try:
                await self._read(socket, link)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

        if socket.close_code == _TOO_LARGE and link.largest_request_bytes:
            # This server's limit is below the default. Halving finds it in a few rounds.
            self._message_bytes_max = link.largest_request_bytes // 2
        if socket.close_code == _TOKEN_INVALID and token == self._refused_token:
            return NexxusError("unauthorized", "the server does not accept the token")
        if socket.close_code in (_TOKEN_INVALID, _TOKEN_EXPIRED):
            # A refresh tells an ended session from a token that is merely out of date.
            self._refused_token = token
        return NexxusError("network", f"the connection closed with code {socket.close_code}")

    async def _read(self, socket: aiohttp.ClientWebSocketResponse, link: Link) -> None:
        async for message in socket:
            if message.type is not aiohttp.WSMsgType.TEXT:
                continue
            frame = json.loads(message.data)
            if frame["event"] == "connected":
                self._link = link
                for subscription in self._subscriptions:
                    link.subscribe(subscription)
            else:
                link.receive(frame)

    @staticmethod
    async def _write(socket: aiohttp.ClientWebSocketResponse, link: Link) -> None:
        while True:
            await socket.send_str(await link.outgoing.get())

    async def _renew(self, link: Link, token: str) -> None:
        while True:
            # Checked at least every minute, since this clock stands still while a machine sleeps.
            await asyncio.sleep(min(max(self._session.seconds_until_refresh(token), 0.05), 60))
            try:
                fresh = await self._session.token()
            except NexxusError as error:
                await asyncio.sleep(backoff_seconds(4, error))
                continue
            if fresh != token:
                token = fresh
                link.send("auth", {"token": token})
