"""The shared vectors, as far as this SDK implements them: sorts and the client algorithm."""

import copy
import json
from pathlib import Path

import pytest

from nexxus import Object
from nexxus._link import Link
from nexxus._replica import sort_objects
from nexxus._view import Subscription

VECTORS = json.loads((Path(__file__).parents[2] / "vectors.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("case", VECTORS["sorts"], ids=lambda case: case["name"])
def test_sort(case: Object) -> None:
    assert [item["id"] for item in sort_objects(case["objects"], case["sort"])] == case["order"]


@pytest.mark.parametrize("case", VECTORS["views"], ids=lambda case: case["name"])
def test_view(case: Object) -> None:
    subscription = Subscription({"model": "task"})
    link = Link({subscription}, set(), 1 << 20)
    link.subscribe(subscription)
    link.receive({"event": "subscribed", "data": {"channel": case["channel"]}, "ref": 1})
    frames = copy.deepcopy(case["frames"])
    for frame in frames:
        link.receive(frame)
    assert subscription.replica.objects == case["view"]
    assert frames == case["frames"], "objects that were handed out must not change"
