"""A live query: the sorted objects of one subscription, and ways to wait for them to change."""

import asyncio
from collections.abc import AsyncIterator, Callable
from typing import Literal, Self, TypeAlias

from ._errors import NexxusError
from ._json import Object
from ._replica import Replica, sort_objects

#: ``offline`` keeps the last known items while the link is being restored. ``error`` has none.
Status: TypeAlias = Literal["loading", "live", "offline", "error", "closed"]


class Subscription:
    """The side of a view that the connection drives."""

    def __init__(self, query: Object) -> None:
        self.query = query
        self.replica = Replica()
        self.status: Status = "loading"
        self.error: NexxusError | None = None
        self.sorted: list[Object] | None = None
        #: Set, and replaced, at each change. So a slow reader skips states instead of queueing them.
        self.changed = asyncio.Event()
        #: How many times in a row the server has said to try later.
        self.attempts = 0

    def resume(self) -> Object:
        """``have`` and ``generation``, if there is anything to resume from."""
        have = {object_id: item["version"] for object_id, item in self.replica.objects.items()}
        return {"have": have, "generation": self.replica.generation} if have else {}

    def receive(self, frame: Object) -> None:
        if self.replica.apply(frame):
            self.attempts = 0
            self.update("live")

    def clear(self, status: Status, error: NexxusError | None = None) -> None:
        self.replica = Replica()
        self.update(status, error)

    def update(self, status: Status, error: NexxusError | None = None) -> None:
        self.status, self.error, self.sorted = status, error, None
        self.changed.set()
        self.changed = asyncio.Event()


class View:
    """A sorted result that follows its query through changes and lost links.

    ``async with`` waits until it is live and closes it afterwards. ``async for`` gives the items
    now and after each change.
    """

    def __init__(self, subscription: Subscription, release: Callable[[Subscription], None]) -> None:
        self._subscription = subscription
        self._release = release

    @property
    def items(self) -> list[Object]:
        """The objects, in the query's order. Treat them as read-only."""
        subscription = self._subscription
        if subscription.sorted is None:
            objects = subscription.replica.objects.values()
            # A window's `model_entered` can come a frame ahead of its `model_left`.
            limit = subscription.query.get("limit")
            subscription.sorted = sort_objects(objects, subscription.query.get("sort", ()))[:limit]
        return subscription.sorted

    @property
    def status(self) -> Status:
        return self._subscription.status

    @property
    def error(self) -> NexxusError | None:
        """Why the status is ``error``."""
        return self._subscription.error

    async def wait_for(self, condition: Callable[[list[Object]], object]) -> list[Object]:
        """The items, once the view is live and they meet ``condition``."""
        async for items in self:
            if condition(items):
                return items
        raise NexxusError("closed", "the view is closed")

    async def loaded(self) -> list[Object]:
        """The items, once the view is live. Raises if the query is refused."""
        return await self.wait_for(lambda _: True)

    def close(self) -> None:
        self._release(self._subscription)

    async def __aiter__(self) -> AsyncIterator[list[Object]]:
        while self.status != "closed":
            changed = self._subscription.changed
            if self.error is not None:
                raise self.error
            if self.status == "live":
                yield self.items
            await changed.wait()

    async def __aenter__(self) -> Self:
        try:
            await self.loaded()
        except BaseException:
            self.close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()
