import hashlib
import io
import os
import pickle
import tarfile
import threading
import zipfile
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest

from analog_gsa import InputError
from analog_gsa.data import downloads
from analog_gsa.data.downloads import Download
from analog_gsa.data.examples import read_cifar10
from analog_gsa.networks.torch_file import read_state_dict

RECORDS = np.random.default_rng(0).integers(10, size=(3, 3073), dtype=np.uint8)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A loopback server with a three-image CIFAR-10, and an empty cache."""
    (tmp_path / "site").mkdir()
    path = tmp_path / "site" / downloads.CIFAR10.name
    with tarfile.open(path, "w:gz") as archive:
        member = tarfile.TarInfo("cifar-10-batches-bin/test_batch.bin")
        member.size = RECORDS.size
        archive.addfile(member, io.BytesIO(RECORDS.tobytes()))
    served = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=path.parent))
    threading.Thread(target=served.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{served.server_port}/{path.name}"
    checksum = f"md5:{hashlib.md5(path.read_bytes()).hexdigest()}"
    monkeypatch.setattr(downloads, "CIFAR10", Download(path.name, url, checksum))
    monkeypatch.setenv("ANALOG_GSA_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield served
    stop(served)


def stop(server):
    server.shutdown()
    server.server_close()


def test_a_file_is_downloaded_once(server, capsys):
    images = read_cifar10(None)
    assert "Downloading" in capsys.readouterr().err
    assert images.labels.tolist() == RECORDS[:, 0].tolist()
    assert images.x[1, 0, 2, 1] == RECORDS[1, 1 + 1024 + 2]
    stop(server)
    assert (read_cifar10(None).x == images.x).all()


def test_a_damaged_download_is_not_kept(server, tmp_path):
    (tmp_path / "site" / downloads.CIFAR10.name).write_bytes(b"something else")
    with pytest.raises(InputError, match="wrong checksum"):
        read_cifar10(None)
    assert not list((tmp_path / "cache").iterdir())


def test_offline_the_error_says_which_file_to_put_where(server, tmp_path):
    stop(server)
    with pytest.raises(InputError, match="--data-dir") as error:
        read_cifar10(None)
    assert str(tmp_path / "cache" / "cifar-10-binary.tar.gz") in str(error.value)


def test_a_supplied_folder_is_used_instead(server, tmp_path, monkeypatch):
    monkeypatch.setenv("ANALOG_GSA_DATA", str(tmp_path))
    with pytest.raises(InputError, match=r"is missing.*test_batch\.bin"):
        read_cifar10(downloads.data_folder(None))
    (tmp_path / "test_batch.bin").write_bytes(RECORDS[:2].tobytes())
    assert len(read_cifar10(downloads.data_folder(None))) == 2
    (tmp_path / "test_batch.bin").write_bytes(RECORDS.tobytes()[:-1])
    with pytest.raises(InputError, match="binary layout"):
        read_cifar10(tmp_path)


def test_a_checkpoint_cannot_run_code(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    with zipfile.ZipFile(tmp_path / "model.pth", "w") as archive:
        archive.writestr("model/data.pkl", pickle.dumps({"weight": MakesFolder()}))
    with pytest.raises(InputError, match=r"asks to run .*mkdir"):
        read_state_dict(tmp_path / "model.pth")
    assert not (tmp_path / "made").exists()
