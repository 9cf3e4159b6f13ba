"""Finding and downloading data, against a server on loopback."""

import gzip
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from mpi4py import MPI

from suites.harness import data
from suites.harness.context import SetupError

CONTENT = b"PERMX\n1 2 3 4 /\n"
TOY = data.Dataset("Toy field", "toy/TOY.INC", data.checksum(CONTENT, "sha256"), ("TOY.INC",), (2, 1, 2), {2: 7})


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """Serves `content`, or 404 if that is None, and notes the `requests`."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            served.requests.append(self.path)
            self.send_response(404 if served.content is None else 200)
            self.end_headers()
            self.wfile.write(served.content or b"")

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as served:
        served.content, served.requests = CONTENT, []
        threading.Thread(target=served.serve_forever, args=(0.01,)).start()
        monkeypatch.setenv("SRFIRE_DATA_URL", f"http://127.0.0.1:{served.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("SRFIRE_DATA", str(tmp_path / "mine"))
        monkeypatch.setattr(data.pooch, "os_cache", lambda name: tmp_path / "cache")
        yield served
        served.shutdown()


def fetch(dataset=TOY):
    return data.permeability(dataset, MPI.COMM_WORLD).kx.ravel().tolist()


def test_checksums_are_those_of_sha256sum_and_git():
    assert data.checksum(b"", "sha256").startswith("sha256:e3b0c44298fc1c149afbf4c8996fb924")
    assert data.checksum(b"hello\n", "git-blob") == "git-blob:ce013625030ba8dba906f756967f9e9ca394464a"


@pytest.mark.parallel([1, 2])
def test_data_are_downloaded_once_by_one_rank(server):
    assert fetch() == fetch() == [1, 2, 3, 4]
    assert MPI.COMM_WORLD.allreduce(server.requests) == ["/toy/TOY.INC"]


def test_a_local_file_is_used_and_checked(server, tmp_path):
    path = tmp_path / "mine" / "spe10" / "TOY.INC.gz"
    path.parent.mkdir(parents=True)
    path.write_bytes(gzip.compress(CONTENT))
    assert fetch() == [1, 2, 3, 4]
    with pytest.raises(SetupError, match="is not Toy field"):
        fetch(replace(TOY, sums={0: 11}))
    path.write_bytes(b"PERMX\n1 2 3 /")
    with pytest.raises(SetupError, match="3 values"):
        fetch()
    assert not server.requests


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("content", "cause"), [(None, "404"), (CONTENT[:-4], "checksum")])
def test_a_failed_download_says_which_file_to_put_where_and_keeps_nothing(server, tmp_path, content, cause):
    server.content = content
    with pytest.raises(SetupError, match=f"(?s){cause}.*toy/TOY.INC.*save it as .*mine/spe10/TOY.INC"):
        fetch()
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
