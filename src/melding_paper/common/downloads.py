"""Data that the repository may not hold: a named folder, or else a checksummed download."""

import logging
import os
from pathlib import Path
from typing import NamedTuple

from melding import toolkit
from melding_paper.common.cache import file_hash
from melding_paper.common.compendium import INSTALLED, ROOT
from melding_paper.common.settings import Settings

_GITHUB = "https://raw.githubusercontent.com"
SOURCES = {
    "owls": f"{_GITHUB}/AxelFinke/monte-carlo-rcpp/2505ba9932de1956f9b716566c6c53d29eed2ed8/"
    "projects/recapture/examples/owls/data/",
    "hoopoe": f"{_GITHUB}/mikemeredith/IPMbook/fa7326032f1dbbb4409c716c8aa5d7e50958a8c4/data/",
}


class Found(NamedTuple):
    folder: Path | None
    how: str  # Where the files came from or, if there is no folder, why not.


def find(name: str, settings: Settings) -> Found:
    folder = settings.data_folder(name)
    if folder:
        return Found(folder, "read from a local copy")
    folder = download_folder(name)
    missing = {k: v for k, v in checksums(name).items() if not _is_intact(folder / k, v)}
    reason = "this run made no download" if settings.offline else _download(name, missing, folder)
    if missing and reason:
        return Found(None, reason)
    return Found(folder, "downloaded, and checked against their checksums")


def download_folder(name: str) -> Path:
    # A checkout keeps downloads beside their documentation, unless told of another cache.
    in_checkout = not INSTALLED and not os.environ.get("MELDING_CACHE")
    return (ROOT / "data-raw" if in_checkout else toolkit.cache_home() / "downloads") / name


def checksums(name: str) -> dict[str, str]:
    lines = (ROOT / "data-raw" / f"{name}.sha256").read_text().splitlines()
    return {file: digest for digest, file in map(str.split, lines)}


def _is_intact(path: Path, digest: str) -> bool:
    return path.is_file() and file_hash(path) == digest


def _download(data_set: str, files: dict[str, str], folder: Path) -> str | None:
    """Fetch the files, and say why if that fails. A file with the wrong hash is never kept."""
    import pooch

    source = os.environ.get(f"MELDING_{data_set.upper()}_URL", SOURCES[data_set]).rstrip("/")
    pooch.get_logger().setLevel(logging.WARNING)
    for name, digest in files.items():
        try:
            if (folder / name).exists():  # It may be damaged, or it may be somebody's own.
                (folder / name).rename(folder / f"{name}.{file_hash(folder / name)[:8]}.replaced")
            downloader = pooch.HTTPDownloader(timeout=15)
            pooch.retrieve(
                f"{source}/{name}", f"sha256:{digest}", name, folder, downloader=downloader
            )
        except OSError as error:
            return f"downloading {name} failed ({type(error).__name__})"
        except ValueError:
            return f"the download of {name} failed its checksum and was discarded"
    return None
