"""Sign-in, writes and queries against the real server."""

import asyncio
from datetime import UTC, date, datetime, timedelta, timezone

import pytest
from conftest import PASSWORD, Server, proxy_to

from nexxus import Applied, Client, NexxusError


async def test_every_kind_of_write(server: Server, app: str) -> None:
    async with Client(server.url, app) as nexxus:
        made = await nexxus.create("todo", {"title": "a", "points": 1, "tags": ["x"]})
        assert (made.version, made.data) == (1, await nexxus.get("todo", made.id))
        await nexxus.update("todo", made.id, {"profile.name": "Ana", "tags": None})
        await nexxus.patch("todo", made.id, [{"op": "incr", "path": ["points"], "value": [2]}], if_version=2)
        todo = await nexxus.get("todo", made.id)
        assert (todo["points"], todo["profile"], todo.get("tags")) == (3, {"name": "Ana"}, None)
        await nexxus.put("todo", made.id, {"title": "b"})
        assert "points" not in await nexxus.get("todo", made.id)
        await nexxus.delete("todo", made.id)
        assert (await nexxus.query("todo")).items == []


async def test_errors_carry_the_servers_code(server: Server, app: str) -> None:
    async with Client(server.url, app) as nexxus:
        await nexxus.create("todo", {"id": "a"})
        for call, code, field in [
            (nexxus.create("todo", {"id": "a"}), "already_exists", None),
            (nexxus.create("todo", {"colour": "red"}), "invalid_object", "colour"),
            (nexxus.create("todo", {"points": 2**53 + 1}), "invalid_object", "points"),
            (nexxus.create("todo", {"points": float("nan")}), "invalid_request", None),
            (nexxus.create("todo", {"due": datetime(2030, 1, 1)}), "invalid_request", None),
            (nexxus.create("notice", {}), "forbidden", None),
            (nexxus.delete("todo", "a", if_version=7), "version_mismatch", None),
            (nexxus.get("todo", "b"), "not_found", None),
            (nexxus.get("todo", "."), "not_found", None),
            (nexxus.query("todo", filter={"colour": 1}), "invalid_filter", "colour"),
            (nexxus.login("nobody", PASSWORD), "unauthorized", None),
        ]:
            with pytest.raises(NexxusError) as raised:
                await call
            assert raised.value.code == code
            assert field is None or raised.value.field == field
        assert [todo["id"] async for todo in nexxus.iterate("todo")] == ["a"]


async def test_dates_have_one_spelling(server: Server, app: str) -> None:
    async with Client(server.url, app) as nexxus:
        for due in (datetime(2030, 1, 1, 2, tzinfo=timezone(timedelta(hours=2))), date(2030, 1, 1)):
            await nexxus.create("todo", {"due": due})
        page = await nexxus.query("todo", filter={"due": datetime(2030, 1, 1, tzinfo=UTC)})
        assert [todo["due"] for todo in page.items] == ["2030-01-01T00:00:00.000Z"] * 2


async def test_batches_and_pages(server: Server, app: str) -> None:
    async with Client(server.url, app, token=server.admin_key) as nexxus:
        writes = [{"action": "create", "model": "todo", "data": {"points": n}} for n in [*range(25), "many"]]
        outcomes = await nexxus.write(writes)
        assert [type(outcome) for outcome in outcomes] == [Applied] * 25 + [NexxusError]
        page = await nexxus.query("todo", limit=10, count=True)
        assert (len(page.items), page.total) == (10, 25)
        points = [todo["points"] async for todo in nexxus.iterate("todo", sort=["-points"], limit=10)]
        assert points == list(range(24, -1, -1))


async def test_a_write_whose_answer_is_lost_takes_effect_once(server: Server, app: str) -> None:
    async with proxy_to(server) as proxy, Client(proxy.url, app) as nexxus:
        await nexxus.create("todo", {"id": "a"})
        proxy.cut_on = b'"results"'
        applied = await nexxus.patch("todo", "a", [{"op": "incr", "path": ["points"], "value": [1]}])
        assert proxy.cut_on is None
        assert (applied.version, (await nexxus.get("todo", "a"))["points"]) == (2, 1)


async def test_a_write_gives_up_after_its_time(server: Server, app: str) -> None:
    async with proxy_to(server) as proxy, Client(proxy.url, app, retry_seconds=0.5) as nexxus:
        proxy.cut()
        with pytest.raises(NexxusError, match="network: cannot reach"):
            await nexxus.create("todo", {})


async def test_tasks_share_one_refresh(server: Server) -> None:
    async with proxy_to(server) as proxy, Client(proxy.url, server.new_app(tokenTtlSeconds=5)) as nexxus:
        user = await nexxus.register("ana", PASSWORD)
        await asyncio.sleep(5)  # The token's life.
        proxy.received.clear()
        answers = await asyncio.gather(*(nexxus.request("GET", "/user/me") for _ in range(10)))
        assert {answer["id"] for answer in answers} == {user["id"]}
        assert proxy.received.count(b'"refreshToken"') == 1
