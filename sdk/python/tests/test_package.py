"""The wheel, installed in an empty folder, runs the README's example."""

import json
import re
import subprocess
import sys
import threading
from pathlib import Path

from conftest import DEADLINE_SECONDS, Server

PACKAGE = Path(__file__).parents[1]


def test_the_wheel_runs_the_readme_example(server: Server, tmp_path: Path) -> None:
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", (PACKAGE / "README.md").read_text(), re.DOTALL))
    server.admin("PUT", "/app/todos", json.loads(blocks["json"]))
    (tmp_path / "example.py").write_text(blocks["python"].replace("http://127.0.0.1:8080", server.url))

    python = tmp_path / "venv" / "bin" / "python"
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, PACKAGE], check=True)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv"], check=True)
    subprocess.run([*pip, "--python", python, "install", "--no-compile", *tmp_path.glob("*.whl")], check=True)
    assert list(tmp_path.glob("venv/lib/*/site-packages/nexxus/py.typed"))

    with subprocess.Popen(
        [python, "-I", "example.py"], cwd=tmp_path, stdout=subprocess.PIPE, text=True
    ) as example:
        deadline = threading.Timer(DEADLINE_SECONDS, example.kill)
        deadline.start()
        try:
            assert example.stdout
            assert "['Buy milk']\n" in example.stdout
        finally:
            deadline.cancel()
            example.kill()
