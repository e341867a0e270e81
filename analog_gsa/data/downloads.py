"""Public files that are downloaded once into a cache, or supplied in a folder."""

import errno
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import pooch
from rich.console import Console
from rich.progress import DownloadColumn, Progress

from ..errors import InputError


@dataclass(frozen=True)
class Download:
    name: str
    url: str
    checksum: str


RESNET14 = Download(
    "resnet14_cifar10.pth",
    "https://raw.githubusercontent.com/sandialabs/cross-sim/v3.2.0/"
    "applications/dnn/torch/cifar10_resnet/models/resnet14_cifar10.pth",
    "sha256:f30508a8c689ae09b79066ff3efe08e27fbb0d8459099dd316baed95a1a867aa",
)
CIFAR10 = Download(
    "cifar-10-binary.tar.gz",
    "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz",
    "md5:c32a1d4ab5d03f1284b67883e8d87530",
)


def data_folder(given: str | os.PathLike | None) -> Path | None:
    """The folder that supplies the files: `given`, or else `ANALOG_GSA_DATA`."""
    folder = given or os.environ.get("ANALOG_GSA_DATA")
    return Path(folder).expanduser().resolve() if folder else None


def cache_folder() -> Path:
    return Path(os.environ.get("ANALOG_GSA_CACHE") or pooch.os_cache("analog-gsa"))


class _Bar:
    """The part of tqdm's interface that pooch drives."""

    total = 0

    def __init__(self, progress: Progress, name: str) -> None:
        self._progress, self._task = progress, progress.add_task(f"Downloading {name}")

    def update(self, size: int) -> None:
        self._progress.update(self._task, advance=size, total=self.total or None)

    def reset(self) -> None:
        self._progress.reset(self._task)

    def close(self) -> None:
        self._progress.refresh()


def _intact(path: Path, download: Download) -> bool:
    algorithm, digest = download.checksum.split(":")
    return pooch.file_hash(str(path), algorithm) == digest


def obtain(download: Download, folder: Path | None) -> Path:
    """Return the file's path once its checksum fits. Without a `folder`, download it if needed."""
    path = (folder or cache_folder()) / download.name
    if path.is_file() and _intact(path, download):
        return path
    if folder:
        state = "has the wrong checksum" if path.is_file() else "is missing"
        raise InputError(f"{path} {state}. Download {download.url} and save it there.")
    pooch.get_logger().setLevel("WARNING")
    columns = (*Progress.get_default_columns(), DownloadColumn())
    try:
        with Progress(*columns, console=Console(file=sys.stderr)) as progress:
            downloader = pooch.HTTPDownloader(progressbar=_Bar(progress, download.name), timeout=30)
            pooch.retrieve(
                download.url, download.checksum, path.name, path.parent, downloader=downloader
            )
    except (OSError, ValueError) as error:
        if isinstance(error, OSError) and error.errno in (errno.EACCES, errno.EROFS):
            raise InputError(
                f"Cannot write to the cache {path.parent}. Set ANALOG_GSA_CACHE to a folder that "
                "can be written, or put the file in a folder and pass --data-dir."
            ) from None
        cause = type(error).__name__ if isinstance(error, OSError) else "wrong checksum"
        raise InputError(
            f"Could not download {download.url} ({cause}). Fetch it elsewhere and save it as "
            f"{path}, or put it in a folder and pass --data-dir (or set ANALOG_GSA_DATA)."
        ) from None
    return path
