import datetime
import gzip
import hashlib
import ipaddress
import random
import ssl
import subprocess
import sys
import threading
import zipfile
from contextlib import suppress
from functools import partial
from http.server import BaseHTTPRequestHandler, SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from pulm.data import download
from pulm.errors import InputError
from pulm.experiment import load_experiment
from pulm.tasks import build_task

FILE = "UCI HAR Dataset.zip"
BLOCK = download.BLOCK
CONTENT = gzip.compress(random.Random(0).randbytes(5 * BLOCK))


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


def test_a_mirror_may_be_a_folder(mirror, monkeypatch):
    monkeypatch.setenv("PULM_MIRROR", mirror.archive.parents[1].as_uri())
    mirror.cached.parent.mkdir(parents=True)
    mirror.cached.with_name(f".{FILE}.partial").write_bytes(CONTENT)
    assert download.fetch("har").read_bytes() == mirror.archive.read_bytes()
    mirror.cached.unlink()
    mirror.archive.unlink()
    with pytest.raises(InputError, match=r"zip: .Errno 2. No such file"):
        download.fetch("har")


class Unreliable(BaseHTTPRequestHandler):
    """Serves CONTENT. Each of the server's `limits` ends one response after so many bytes."""

    def do_GET(self):
        server = self.server
        start = int(self.headers.get("Range", "bytes=0-")[6:-1])
        server.asked.append(start)
        start *= server.has_ranges
        body = server.content[start:]
        self.send_response(416 if not body else 206 if start else 200)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Encoding", "gzip")  # as some servers say of any .gz file
        self.end_headers()
        limit = server.limits.pop(0) if server.limits else None
        with suppress(OSError):
            self.wfile.write(body[:limit])
            if limit is not None and server.stalls:
                self.rfile.read()  # until the client gives up

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Unreliable) as server:
        server.content, server.has_ranges, server.stalls = CONTENT, True, False
        server.limits, server.asked = [], []
        server.partial = tmp_path / "cache/har" / f".{FILE}.partial"
        server.partial.parent.mkdir(parents=True)
        checksum = f"md5:{hashlib.md5(CONTENT).hexdigest()}"
        monkeypatch.setitem(download.CATALOGUE["har"].checksums, FILE, checksum)
        monkeypatch.setenv("PULM_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("PULM_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_a_broken_download_goes_on_where_it_broke(server):
    server.limits = [BLOCK, 2 * BLOCK]
    assert download.fetch("har").read_bytes() == CONTENT
    assert server.asked == [0, BLOCK, 3 * BLOCK]
    assert not server.partial.exists()


@pytest.mark.thorough
def test_a_stall_keeps_the_part_for_the_next_attempt(server, monkeypatch):
    server.limits, server.stalls = [2 * BLOCK, 0], True
    with monkeypatch.context() as patch:
        patch.setattr(download, "TIMEOUT", 1)
        with pytest.raises(InputError, match="timed out; 131,072 bytes are kept"):
            download.fetch("har")
    assert not download.is_cached("har")
    assert download.fetch("har").read_bytes() == CONTENT
    assert server.asked == [0, 2 * BLOCK, 2 * BLOCK]


def test_a_server_that_ignores_ranges_neither_spoils_nor_shortens_the_part(server):
    server.limits, server.has_ranges = [2 * BLOCK, BLOCK], False
    with pytest.raises(InputError, match="bytes are kept"):
        download.fetch("har")
    assert server.partial.read_bytes() == CONTENT[: 2 * BLOCK]
    assert download.fetch("har").read_bytes() == CONTENT
    assert len(server.asked) == 3


@pytest.mark.parametrize("size", [100, len(CONTENT), len(CONTENT) + 100])
def test_a_damaged_part_is_downloaded_again(server, size):
    server.partial.write_bytes(bytes(size))
    assert download.fetch("har").read_bytes() == CONTENT
    assert server.asked == [size, 0]


def test_a_whole_part_needs_no_request(server):
    server.partial.write_bytes(CONTENT)
    assert download.fetch("har").read_bytes() == CONTENT
    assert not server.asked


def test_a_wrong_file_that_keeps_breaking_is_tried_only_twice(server):
    server.content, server.limits = CONTENT[::-1], [BLOCK, None] * 5
    with pytest.raises(InputError, match="wrong checksum"):
        download.fetch("har")
    assert server.asked == [0, BLOCK] * 2
    assert not server.partial.exists()


def test_a_download_that_is_too_large_is_not_kept(server, monkeypatch):
    monkeypatch.setattr(download, "MAX_DOWNLOAD", 2 * BLOCK)
    with pytest.raises(InputError, match="far too large"):
        download.fetch("har")
    assert server.asked == [0]
    assert not server.partial.exists()


def self_signed(path):
    key = ec.generate_private_key(ec.SECP256R1())
    name, now = x509.Name.from_rfc4514_string("CN=mirror"), datetime.datetime.now(datetime.UTC)
    day, pem = datetime.timedelta(1), serialization.Encoding.PEM
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(address, False).sign(key, hashes.SHA256())
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(certificate.public_bytes(pem) + secret)
    return str(path)


@pytest.mark.parametrize("trusted_by", ["requests", "the system", "nobody"])
def test_https_needs_a_certificate_that_requests_or_the_system_trusts(
    server, tmp_path, monkeypatch, trusted_by
):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate := self_signed(tmp_path / "mirror.pem"))

    def accept():
        connection, address = server.socket.accept()
        return context.wrap_socket(connection, server_side=True), address

    server.get_request = accept
    monkeypatch.setenv("PULM_MIRROR", f"https://127.0.0.1:{server.server_port}")
    for name in ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "SSL_CERT_FILE", "SSL_CERT_DIR"):
        monkeypatch.setenv(name, "")
    if trusted_by == "requests":
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", certificate)
    elif trusted_by == "the system":
        monkeypatch.setenv("SSL_CERT_FILE", certificate)
    if trusted_by == "nobody":
        with pytest.raises(InputError, match=r"zip: .SSL: CERTIFICATE_VERIFY_FAILED"):
            download.fetch("har")
    else:
        assert download.fetch("har").read_bytes() == CONTENT


@pytest.mark.data
def test_the_catalogue_has_the_checksums_of_the_real_mnist_files(real_data):
    for name in ("t10k-images-idx3-ubyte.gz", "t10k-labels-idx1-ubyte.gz"):
        digest = hashlib.sha256((real_data / "mnist" / name).read_bytes()).hexdigest()
        assert download.CATALOGUE["mnist"].checksums[name] == f"sha256:{digest}"
