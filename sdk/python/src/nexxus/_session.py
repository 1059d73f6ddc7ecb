"""HTTP requests, and the session whose token they carry.

Invariant: the session changes only under one lock, so a refresh token is spent once however many
tasks find the token stale at the same moment.
"""

import asyncio
import base64
import contextlib
import json
import math
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeAlias

import aiohttp

from ._errors import NexxusError
from ._json import Object, encode

#: A key, or a coroutine function that gives a current token of an outside issuer.
TokenSource: TypeAlias = str | Callable[[], Awaitable[str]]

# Reads get well above the 10 s for which the server may hold a write.
_TIMEOUT = aiohttp.ClientTimeout(total=300, sock_connect=10, sock_read=20)


def half_life_seconds(token: str) -> float:
    """Half of a token's life. Only its length is used, so a wrong clock does no harm."""
    try:
        claims = json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))
        return max(float(claims["exp"] - claims.get("iat", time.time())) / 2, 0.5)
    except (LookupError, TypeError, ValueError):
        return math.inf  # A key, which never expires.


class Session:
    """Who the client is, and the requests it makes as them."""

    def __init__(self, url: str, app_id: str, source: TokenSource | None) -> None:
        self.url = url
        self.app_id = app_id
        self.source = source
        #: The server's last session: ``user``, ``device``, ``token`` and ``refreshToken``.
        self.current: Object | None = None
        #: Rises with each sign-in and sign-out.
        self.epoch = 0
        self._refresh_at = 0.0
        self._ended: NexxusError | None = None
        self._lock = asyncio.Lock()
        self._http: aiohttp.ClientSession | None = None
        self._closed = False

    @property
    def http(self) -> aiohttp.ClientSession:
        """Made on first use, as it needs a running loop."""
        if self._closed:
            raise NexxusError("closed", "the client is closed")
        if self._http is None:
            self._http = aiohttp.ClientSession(timeout=_TIMEOUT)
        return self._http

    async def close(self) -> None:
        self._closed = True
        if self._http is not None:
            await self._http.close()

    async def token(self, refused: str | None = None) -> str:
        """A usable token other than ``refused``. Without a session, an anonymous device is registered."""
        if self.source is not None:
            return self.source if isinstance(self.source, str) else await self.source()
        if not self._lock.locked() and (token := self._usable(refused)):
            return token
        # Shielded: a refresh that is cut off would lose the only copy of the next refresh token.
        return await asyncio.shield(self._renew(refused))

    def _usable(self, refused: str | None) -> str | None:
        token: str | None = self.current["token"] if self.current else None
        return token if token != refused and time.time() < self._refresh_at else None

    async def _renew(self, refused: str | None) -> str:
        async with self._lock:
            if self._ended is not None:
                raise NexxusError(self._ended.code, self._ended.message)
            if self.current is None:
                return await self._start("/device/register", {"name": "nexxus-client"})
            if token := self._usable(refused):
                return token
            try:
                return await self._start("/user/refresh", {"refreshToken": self.current["refreshToken"]})
            except NexxusError as error:
                # Carrying on as an anonymous device would turn a lost session into silently empty results.
                if error.code == "unauthorized":
                    self.current, self._ended = None, error
                raise

    def seconds_until_refresh(self, token: str) -> float:
        return half_life_seconds(token) if self.source is not None else self._refresh_at - time.time()

    async def sign_in(self, path: str, body: Object) -> None:
        if self.source is not None:
            raise NexxusError("invalid_request", "a client that was given a token cannot sign in")
        async with self._lock:
            await self._start(path, body)
            self.epoch += 1

    async def sign_out(self) -> None:
        """Forgets the session, after telling the server if it can be reached."""
        if self.current is not None:
            with contextlib.suppress(NexxusError):
                await self.request("POST", "/user/logout")
        async with self._lock:
            self.current = self._ended = None
            self.epoch += 1

    async def request(self, method: str, path: str, body: object = None) -> Any:
        """Sends a request with a fresh token, as the user who was signed in when it was called."""
        epoch = self.epoch
        refused = None
        while True:
            token = await self.token(refused)
            if epoch != self.epoch:
                raise NexxusError("signed_out", "the user changed before the request was sent")
            try:
                return await self._send(method, path, body, token)
            except NexxusError as error:
                if error.status != 401 or refused:
                    raise
                refused = token

    async def _start(self, path: str, body: Object) -> str:
        session: Object = await self._send("POST", path, body)
        self.current, self._ended = session, None
        self._refresh_at = time.time() + half_life_seconds(session["token"])
        return str(session["token"])

    async def _send(self, method: str, path: str, body: object, token: str | None = None) -> Any:
        headers = {"nxx-app-id": self.app_id, "content-type": "application/json"}
        if token:
            headers["authorization"] = f"Bearer {token}"
        data = None if body is None else encode(body)
        try:
            async with self.http.request(method, self.url + path, data=data, headers=headers) as response:
                answer = await response.read()
        except (aiohttp.ClientError, TimeoutError) as cause:
            raise NexxusError("network", f"cannot reach {self.url}: {cause!r}") from cause
        if response.status == 204:
            return None
        try:
            parsed = json.loads(answer)
            if response.ok:
                return parsed
            error = NexxusError.from_body(parsed["error"])
        except (LookupError, TypeError, ValueError):
            # A proxy's page says nothing about the request, so it must not refuse a write for good.
            code = "too_large" if response.status == 413 else "unavailable"
            error = NexxusError(code, f"{self.url} answered {response.status}, not as Nexxus")
        error.status = response.status
        with contextlib.suppress(ValueError):
            error.retry_after_seconds = float(response.headers.get("retry-after", 0))
        raise error
