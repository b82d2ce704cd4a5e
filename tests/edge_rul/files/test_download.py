import io
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tests.support import free_port, in_thread


def zipped(files):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as opened:
        for name, content in files.items():
            opened.writestr(name, content)
    return archive.getvalue()


ARCHIVE = zipped(
    {"set/inner.zip": zipped({"../../B0005.mat": bytes(range(256)) * 400, "README.txt": "x"})}
)


@pytest.fixture
def publisher(monkeypatch):
    """A local server that cuts its first reply short."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    starts = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            starts.append(int(self.headers.get("Range", "bytes=0-")[6:-1]))
            self.send_response(206 if starts[-1] else 200)
            self.send_header("Content-Length", len(ARCHIVE) - starts[-1])
            self.end_headers()
            self.wfile.write(ARCHIVE[starts[-1] :] if len(starts) > 1 else ARCHIVE[:70_000])

    with (
        HTTPServer(("127.0.0.1", 0), Handler) as server,
        in_thread(server.serve_forever, server.shutdown),
    ):
        yield f"http://127.0.0.1:{server.server_port}", starts


def test_resumes_caches_and_unpacks_in_place(cli, publisher, tmp_path):
    url, starts = publisher
    for _ in range(2):
        assert "NASA" in cli("data", "get", "nasa", "--mirror", url, "--json").rows[0]["credit"]
    assert starts == [0, 70_000]
    assert [path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.mat")] == [
        "data/nasa/B0005.mat"
    ]


def test_offline_says_what_to_do(cli, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    cli("data", "get", "calce", "--mirror", f"http://127.0.0.1:{free_port()}").refused(
        "save it as", "CS2_35.zip"
    )
