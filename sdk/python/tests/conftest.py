"""A real `nexxus serve` for the tests, a link to it that can be cut, and support for async tests."""

import asyncio
import contextlib
import inspect
import json
import os
import subprocess
import urllib.request
import uuid
from collections.abc import AsyncIterator, Callable, Iterator
from pathlib import Path
from typing import Any

import pytest

ROOT = Path(__file__).resolve().parents[3]
DEADLINE_SECONDS = 120
PASSWORD = "correct horse battery"
MODELS = json.loads((ROOT / "sdk" / "test-models.json").read_text())


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem: pytest.Function) -> bool | None:
    """Runs an async test on a loop of its own, under a deadline."""
    test = pyfuncitem.obj
    if not inspect.iscoroutinefunction(test):
        return None
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters}
    asyncio.run(asyncio.wait_for(test(**arguments), DEADLINE_SECONDS))
    return True


async def until(condition: Callable[[], object]) -> None:
    while not condition():  # noqa: ASYNC110 - the conditions have no event to wait on
        await asyncio.sleep(0.02)


class Server:
    """One `nexxus serve` on a free port."""

    def __init__(self, data: Path, *flags: str) -> None:
        self.binary = Path(os.environ.get("NEXXUS_TEST_BIN_DIR", ROOT / "target" / "debug")) / "nexxus"
        assert self.binary.exists(), (
            f"{self.binary} is missing: run `cargo build`, or set NEXXUS_TEST_BIN_DIR"
        )
        self.data = data
        self.flags = flags
        self.port = 0
        self.start()
        self.admin_key = (data / "admin-key").read_text().strip()

    def start(self) -> None:
        command = [self.binary, "serve", "--data", self.data, "--port", str(self.port), "--log-level", "warn"]
        self.process = subprocess.Popen([*command, *self.flags], stdout=subprocess.PIPE, text=True)
        assert self.process.stdout
        line = next(line for line in self.process.stdout if "listening on" in line)
        self.url = line.split("listening on ")[1].split()[0]
        self.port = int(self.url.rsplit(":", 1)[1])

    def kill(self) -> None:
        self.process.kill()
        self.process.communicate()

    def admin(self, method: str, path: str, body: object = None) -> Any:
        headers = {"authorization": f"Bearer {self.admin_key}", "content-type": "application/json"}
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(f"{self.url}/admin{path}", data, headers, method=method)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
            return json.loads(response.read() or "null")

    def new_app(self, **settings: object) -> str:
        app = f"t{uuid.uuid4().hex[:12]}"
        self.admin(
            "PUT", f"/app/{app}", {"id": app, "name": app, "authEnabled": True, "models": MODELS, **settings}
        )
        return app


class Proxy:
    """A TCP relay to the server that can lose its connections, freeze them, or lose only answers."""

    def __init__(self, port: int) -> None:
        self.port = port
        self.url = ""
        self.down = False
        #: A connection is cut when the server sends these bytes. It happens once.
        self.cut_on: bytes | None = None
        self.received = bytearray()
        self._writers: set[asyncio.StreamWriter] = set()
        self._frozen: set[asyncio.StreamWriter] = set()

    def cut(self) -> None:
        self.down = True
        for writer in self._writers:
            writer.transport.abort()

    def freeze(self) -> None:
        self._frozen |= self._writers

    async def relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError), contextlib.closing(writer):
            if not self.down:
                server_reader, server_writer = await asyncio.open_connection("127.0.0.1", self.port)
                self._writers |= {writer, server_writer}
                await asyncio.gather(
                    self._pump(reader, server_writer, False), self._pump(server_reader, writer, True)
                )

    async def _pump(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, inbound: bool) -> None:
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while chunk := await reader.read(1 << 16):
                if inbound and self.cut_on and self.cut_on in chunk:
                    self.cut_on = None
                    return
                if writer not in self._frozen:
                    self.received += chunk if inbound else b""
                    writer.write(chunk)


@contextlib.asynccontextmanager
async def proxy_to(server: Server) -> AsyncIterator[Proxy]:
    proxy = Proxy(server.port)
    with contextlib.closing(await asyncio.start_server(proxy.relay, "127.0.0.1", 0)) as listener:
        proxy.url = f"http://127.0.0.1:{listener.sockets[0].getsockname()[1]}"
        yield proxy
        proxy.cut()


@pytest.fixture(scope="session")
def server(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Server]:
    running = Server(tmp_path_factory.mktemp("data"))
    yield running
    running.kill()


@pytest.fixture
def app(server: Server) -> str:
    return server.new_app()
