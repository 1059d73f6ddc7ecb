"""The subscriptions of one open WebSocket. It decides what to send, and does no I/O itself.

Invariant: a subscription gets only the frames that follow the answer to its own ``subscribe``.
"""

import asyncio
from collections.abc import Set
from dataclasses import dataclass

from ._errors import NexxusError, backoff_seconds
from ._json import Object, encode
from ._replica import StreamError
from ._view import Subscription


@dataclass(frozen=True)
class _Request:
    subscription: Subscription
    size: int
    resumed: bool


class Link:
    """Routes frames to subscriptions, and queues the messages for the server in ``outgoing``."""

    def __init__(self, wanted: Set[Subscription], transient: Set[str], message_bytes_max: int) -> None:
        self.outgoing: asyncio.Queue[str] = asyncio.Queue()
        self._wanted = wanted
        self._transient = transient
        self._message_bytes_max = message_bytes_max
        self._unanswered: dict[int, _Request] = {}
        # Several views, and even queries that are spelled differently, may share a channel.
        self._channels: dict[str, set[Subscription]] = {}
        self._retries: dict[Subscription, asyncio.TimerHandle] = {}
        self._ref = 0

    @property
    def largest_request_bytes(self) -> int:
        return max((request.size for request in self._unanswered.values()), default=0)

    def send(self, event: str, data: Object) -> None:
        self.outgoing.put_nowait(encode({"event": event, "data": data}))

    def subscribe(self, subscription: Subscription, *, whole: bool = False) -> None:
        """Asks for the query, or asks again. ``whole`` forgoes resuming."""
        self._detach(subscription)
        model = subscription.query["model"]
        if model in self._transient:
            subscription.clear(
                "error", NexxusError("invalid_query", f"{model} is transient, so it has no view")
            )
            return
        self._ref += 1
        for extra in ({} if whole else subscription.resume(), {}):
            # The text is ASCII, so its length is its size.
            text = encode({"event": "subscribe", "data": subscription.query | extra, "ref": self._ref})
            if len(text) <= self._message_bytes_max:
                self._unanswered[self._ref] = _Request(subscription, len(text), bool(extra))
                self.outgoing.put_nowait(text)
                return
        subscription.clear("error", NexxusError("too_large", "the query does not fit in a message"))

    def unsubscribe(self, subscription: Subscription) -> None:
        self._detach(subscription)
        self._sweep()

    def close(self) -> None:
        for retry in self._retries.values():
            retry.cancel()

    def receive(self, frame: Object) -> None:
        event = frame["event"]
        if event in ("subscribed", "error") and frame.get("ref") in self._unanswered:
            request = self._unanswered.pop(frame["ref"])
            if event == "error":
                self._refuse(request.subscription, frame["data"])
            else:
                self._attach(request, frame)
            self._sweep()
            return
        for channel in (frame.get("metadata") or {}).get("channels", ()):
            if event == "error":
                for holder in self._channels.pop(channel, ()):
                    self._refuse(holder, frame["data"])
                continue
            for holder in list(self._channels.get(channel, ())):
                try:
                    holder.receive(frame)
                except StreamError:
                    self.subscribe(holder, whole=True)

    def _attach(self, request: _Request, frame: Object) -> None:
        holders = self._channels.setdefault(frame["data"]["channel"], set())
        if request.resumed and holders:
            # The coming snapshot is a difference from what only this subscription held.
            for holder in (holders | {request.subscription}) & self._wanted:
                self.subscribe(holder, whole=True)
        elif request.subscription in self._wanted:
            holders.add(request.subscription)
            request.subscription.receive(frame)

    def _refuse(self, subscription: Subscription, body: Object) -> None:
        if subscription not in self._wanted:
            return
        error = NexxusError.from_body(body)
        if not error.is_temporary:
            subscription.clear("error", error)
            return
        self._detach(subscription)
        subscription.update("offline")
        delay = backoff_seconds(subscription.attempts)
        subscription.attempts += 1
        self._retries[subscription] = asyncio.get_running_loop().call_later(
            delay, self.subscribe, subscription
        )

    def _detach(self, subscription: Subscription) -> None:
        if retry := self._retries.pop(subscription, None):
            retry.cancel()
        for holders in self._channels.values():
            holders.discard(subscription)

    def _sweep(self) -> None:
        """Leaves unused channels, but not while a request is out: its answer may name one of them."""
        if self._unanswered:
            return
        for channel in [name for name, holders in self._channels.items() if not holders]:
            del self._channels[channel]
            self.send("unsubscribe", {"channel": channel})
