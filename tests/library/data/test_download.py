import hashlib
import subprocess
import sys
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from pulm.data import download
from pulm.errors import InputError
from pulm.experiment import load_experiment
from pulm.tasks import build_task

FILE = "UCI HAR Dataset.zip"


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A local server with a small stand-in for HAR, whose checksum the catalogue then has."""
    archive, asked = tmp_path / "web/har" / FILE, []
    archive.parent.mkdir(parents=True)
    with zipfile.ZipFile(archive, "w") as packed:
        packed.writestr("UCI HAR Dataset/train/X_train.txt", " 1.0 2.0\n 3.0 4.0\n" * 10)
        packed.writestr("UCI HAR Dataset/train/y_train.txt", "1\n2\n" * 10)
    checksum = f"md5:{hashlib.md5(archive.read_bytes()).hexdigest()}"

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path / "web"))
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    monkeypatch.setitem(download.CATALOGUE["har"].checksums, FILE, checksum)
    monkeypatch.setenv("PULM_MIRROR", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("PULM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    cached = tmp_path / "cache/har" / FILE
    yield SimpleNamespace(archive=archive, asked=asked, checksum=checksum, cached=cached)
    server.shutdown()
    server.server_close()


def test_a_named_data_set_downloads_once_with_a_progress_bar(mirror, capsys):
    assert not download.is_cached("har")
    for _ in range(2):
        task = build_task(load_experiment(None, {"task.data": "har"}))
    assert (task.experiment.task.data, task.experiment.task.classes) == ("har", [1, 2])
    assert len(mirror.asked) == 1
    assert download.is_cached("har")
    out, err = capsys.readouterr()
    assert not out
    assert FILE in err
    assert "100%" in err


def test_ten_processes_at_once_download_once(mirror):
    code = (
        "from pulm.data import download as d; import sys\n"
        f"d.CATALOGUE['har'].checksums[{FILE!r}] = {mirror.checksum!r}\n"
        "print(flush=True); sys.stdin.read(); d.fetch('har')"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    processes = [subprocess.Popen([sys.executable, "-c", code], **pipes) for _ in range(10)]
    for process in processes:
        process.stdout.readline()
        process.stdout.close()
    for process in processes:
        process.stdin.close()
    assert [process.wait() for process in processes] == [0] * 10
    assert len(mirror.asked) == 1


def test_a_download_with_the_wrong_checksum_is_not_kept(mirror):
    mirror.archive.write_text("<html>Please log in</html>")
    with pytest.raises(InputError, match="wrong checksum"):
        download.fetch("har")
    assert {file.name for file in mirror.cached.parent.iterdir()} <= {".lock"}


def test_a_damaged_copy_is_replaced(mirror):
    download.fetch("har").write_bytes(b"PK")
    assert download.fetch("har").read_bytes() == mirror.archive.read_bytes()


def test_without_the_server_it_says_which_file_to_put_where(mirror):
    content = mirror.archive.read_bytes()
    mirror.archive.unlink()
    with pytest.raises(
        InputError, match=f"Put '{FILE}' from https://.* into {mirror.cached.parent}"
    ):
        download.fetch("har")
    mirror.cached.write_bytes(content)
    assert download.fetch("har") == mirror.cached


@pytest.mark.data
def test_the_catalogue_has_the_checksums_of_the_real_mnist_files(real_data):
    for name in ("t10k-images-idx3-ubyte.gz", "t10k-labels-idx1-ubyte.gz"):
        digest = hashlib.sha256((real_data / "mnist" / name).read_bytes()).hexdigest()
        assert download.CATALOGUE["mnist"].checksums[name] == f"sha256:{digest}"
