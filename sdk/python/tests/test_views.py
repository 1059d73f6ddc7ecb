"""Live views against the real server. Each test ends on whether a view equals its query."""

import asyncio
import random
from pathlib import Path
from typing import Any

import pytest
from conftest import PASSWORD, Server, proxy_to, until

from nexxus import Client, NexxusError, View


def titles(view: View) -> list[str]:
    return [item["title"] for item in view.items]


async def converges(view: View, client: Client, model: str, **query: Any) -> None:
    expected = (await client.query(model, **query)).items
    await view.wait_for(lambda items: items == expected)


async def test_views_and_windows_equal_their_queries_under_random_writes(server: Server, app: str) -> None:
    dice = random.Random(9)
    queries: list[dict[str, Any]] = [
        {},
        {"filter": {"done": False}, "sort": ["title"]},
        {"filter": {"done": {"eq": False}}, "sort": ["title"]},
        {"sort": ["-points", "title"], "limit": 3},
        {"model_id": "t1"},
    ]
    async with proxy_to(server) as proxy, Client(proxy.url, app) as reader, Client(server.url, app) as writer:
        views = [reader.subscribe("todo", **query) for query in queries]
        for _ in range(6):
            for _ in range(25):
                title = dice.choice(["a", "B", "\uff5e", "\U0001f600"])
                write = dice.choice(
                    [
                        {"action": "put", "data": {"title": title, "done": dice.random() < 0.4}},
                        {"action": "patch", "patches": [{"op": "incr", "path": ["points"], "value": [1]}]},
                        {
                            "action": "patch",
                            "patches": [{"op": "append", "path": ["tags"], "value": [title]}],
                        },
                        {"action": "patch", "patches": [{"op": "remove", "path": ["title", "tags"]}]},
                        {"action": "delete"},
                    ]
                )
                await writer.write([{"model": "todo", "id": f"t{dice.randrange(8)}", **write}])
            proxy.down = False
            for view, query in zip(views, queries, strict=True):
                await converges(view, writer, "todo", **query)
            if dice.random() < 0.5:
                proxy.cut()


async def test_a_gap_is_filled_with_only_the_difference(server: Server, app: str) -> None:
    async with proxy_to(server) as proxy, Client(proxy.url, app) as reader, Client(server.url, app) as writer:
        for name in ("untouched", "edited", "deleted", "completed"):
            await writer.create("todo", {"id": name, "title": name})
        async with reader.subscribe("todo", filter={"done": False}) as view:
            proxy.cut()
            await until(lambda: view.status == "offline")
            assert len(view.items) == 4
            await writer.create("todo", {"id": "new", "title": "new"})
            await writer.update("todo", "edited", {"title": "changed"})
            await writer.delete("todo", "deleted")
            await writer.update("todo", "completed", {"done": True})
            proxy.received.clear()
            proxy.down = False
            await view.loaded()
            assert titles(view) == ["changed", "new", "untouched"]
            assert b"changed" in proxy.received
            assert b"untouched" not in proxy.received


async def test_a_dead_link_is_noticed(server: Server, app: str) -> None:
    async with (
        proxy_to(server) as proxy,
        Client(server.url, app, socket_url=proxy.url, heartbeat_seconds=2) as nexxus,
        nexxus.subscribe("todo") as view,
    ):
        proxy.freeze()
        await nexxus.create("todo", {"title": "missed"})
        await until(lambda: view.status == "offline")
        await view.wait_for(len)
        assert titles(view) == ["missed"]


async def test_the_server_restarts_with_a_small_message_limit(tmp_path: Path) -> None:
    server = Server(tmp_path, "--max-message-bytes", "2048")
    try:
        async with Client(server.url, server.new_app()) as nexxus, nexxus.subscribe("todo") as view:
            await nexxus.write([{"action": "create", "model": "todo", "data": {}}] * 200)
            await view.wait_for(lambda items: len(items) == 200)
            server.kill()
            await until(lambda: view.status == "offline")
            write = asyncio.create_task(nexxus.create("todo", {}))
            await asyncio.to_thread(server.start)
            await write
            await view.wait_for(lambda items: len(items) == 201)
    finally:
        server.kill()


async def test_a_view_outlives_its_token_online_and_offline(server: Server) -> None:
    app = server.new_app(tokenTtlSeconds=5)
    async with proxy_to(server) as proxy, Client(proxy.url, app) as reader, Client(server.url, app) as writer:
        await reader.register("ana", PASSWORD)
        await writer.login("ana", PASSWORD)
        async with reader.subscribe("note") as view:
            await asyncio.sleep(6)  # Past the first token's life.
            await writer.create("note", {"title": "online"})
            await view.wait_for(len)
            assert proxy.received.count(b'"connectionId"') == 1
            proxy.cut()
            await writer.create("note", {"title": "offline"})
            await asyncio.sleep(6)
            proxy.down = False
            await view.wait_for(lambda items: len(items) == 2)


async def test_switching_user(server: Server, app: str) -> None:
    async with Client(server.url, app) as nexxus:
        await nexxus.register("ana", PASSWORD)
        await nexxus.create("note", {"title": "of ana"})
        async with nexxus.subscribe("note") as view:
            assert titles(view) == ["of ana"]
            await nexxus.logout()
            assert (nexxus.user, view.items) == (None, [])
            await nexxus.register("ben", PASSWORD)
            await nexxus.create("note", {"title": "of ben"})
            await view.wait_for(len)
            assert titles(view) == ["of ben"]


async def test_an_ended_session_is_an_error_until_the_next_login(server: Server, app: str) -> None:
    async with Client(server.url, app) as nexxus:
        await nexxus.register("ana", PASSWORD)
        await nexxus.create("note", {"title": "secret"})
        async with nexxus.subscribe("note") as view:
            await nexxus.request("POST", "/user/logout")
            with pytest.raises(NexxusError, match="unauthorized"):
                await view.wait_for(lambda _: False)
            assert (view.status, view.items, nexxus.user) == ("error", [], None)
            await nexxus.login("ana", PASSWORD)
            await view.loaded()
            assert titles(view) == ["secret"]


async def test_a_refused_query_leaves_other_views_alone(server: Server, app: str) -> None:
    async with Client(server.url, app) as nexxus, nexxus.subscribe("todo") as view:
        with pytest.raises(NexxusError, match="invalid_filter"):
            await nexxus.subscribe("todo", filter={"colour": 1}).loaded()
        with pytest.raises(NexxusError, match="transient"):
            await nexxus.subscribe("typing").loaded()
        async with nexxus.subscribe("todo"):
            pass
        await nexxus.create("todo", {"title": "still live"})
        await view.wait_for(len)


async def test_a_wrong_key_or_app_is_an_error(server: Server, app: str) -> None:
    for client, code in [
        (Client(server.url, app, token="wrong"), "unauthorized"),
        (Client(server.url, "no"), "not_found"),
    ]:
        async with client:
            with pytest.raises(NexxusError, match=code):
                await client.subscribe("todo").loaded()
