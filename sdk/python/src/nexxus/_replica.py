"""The protocol's client algorithm and sort order. Held by the shared vectors.

Objects are never changed in place, so a list that was handed out stays as it was.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from ._json import Object


class StreamError(Exception):
    """A frame does not fit what is held, so only a fresh snapshot can be trusted."""


def _value_at(value: Any, path: str) -> Any:
    for key in path.split("."):
        value = value.get(key) if isinstance(value, dict) else None
    return value


def sort_objects(objects: Iterable[Object], sort: Sequence[str]) -> list[Object]:
    """The order of a query: absent values last in both directions, ties by id."""
    items = sorted(objects, key=lambda item: item["id"])
    # Each pass is stable, so the last key is sorted by first.
    for key in reversed(sort):
        pairs = [(_value_at(item, key.removeprefix("-")), item) for item in items]
        valued = [pair for pair in pairs if pair[0] is not None]
        valued.sort(key=lambda pair: pair[0], reverse=key.startswith("-"))
        items = [item for _, item in valued] + [item for value, item in pairs if value is None]
    return items


def _patched(parent: Object, keys: Sequence[str], op: str, value: Any) -> Object:
    key, *rest = keys
    old = parent.get(key)
    if rest:
        if op == "remove" and not isinstance(old, dict):
            return parent
        return {**parent, key: _patched(old if isinstance(old, dict) else {}, rest, op, value)}
    if op == "remove":
        return {name: item for name, item in parent.items() if name != key}
    if op == "replace":
        return {**parent, key: value}
    if op == "append" and isinstance(old, list):
        return {**parent, key: [*old, value]}
    if op == "append" and isinstance(old, str) and isinstance(value, str):
        return {**parent, key: old + value}
    raise StreamError(f"cannot {op} {key}")


class Replica:
    """What the server has said about one channel."""

    def __init__(self) -> None:
        self.objects: dict[str, Object] = {}
        self.generation: str | None = None
        # A snapshot under way is kept apart, so that nobody sees or resumes from half of one.
        self._staged: dict[str, Object] | None = None

    def apply(self, frame: Object) -> bool:
        """Takes in a frame and says whether ``objects`` may have changed."""
        data: Any = frame.get("data")
        match frame["event"]:
            case "subscribed":
                self._staged = None
            case "snapshot":
                return self._take_page(data)
            case "model_created" | "model_entered":
                if data["version"] > self._version(data["id"]):
                    self.objects[data["id"]] = data
                    return True
            case "model_left" | "model_deleted":
                if data["version"] >= self._version(data["id"]):
                    return self.objects.pop(data["id"], None) is not None
            case "model_updated":
                return self._update(frame["metadata"], data)
        return False

    def _version(self, object_id: str) -> int:
        held = self.objects.get(object_id)
        return int(held["version"]) if held else 0

    def _take_page(self, page: Object) -> bool:
        if page["reset"]:
            self._staged = {}
        elif self._staged is None:
            self._staged = dict(self.objects)
        self._staged.update((item["id"], item) for item in page["items"])
        for object_id in page.get("removed", ()):
            self._staged.pop(object_id, None)
        if not page["done"]:
            return False
        self.objects, self._staged = self._staged, None
        self.generation = page.get("generation")
        return True

    def _update(self, metadata: Object, patches: list[Object]) -> bool:
        held = self.objects.get(metadata["id"])
        if held is None or metadata["version"] <= held["version"]:
            return False
        if metadata["version"] != held["version"] + 1:
            raise StreamError("a version is missing")
        for patch in patches:
            values = patch.get("value") or [None] * len(patch["path"])
            for path, value in zip(patch["path"], values, strict=True):
                held = _patched(held, path.split("."), patch["op"], value)
        self.objects[held["id"]] = held | {key: metadata[key] for key in ("version", "updatedAt")}
        return True
