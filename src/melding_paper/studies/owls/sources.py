"""Where the owl data come from: a named folder, a download or, failing both, simulation."""

import logging
import os
from dataclasses import replace
from pathlib import Path

from melding import toolkit
from melding_paper.cache import file_hash
from melding_paper.compendium import INSTALLED, ROOT
from melding_paper.settings import Settings

from .data import OwlData, read
from .simulate import simulate

SOURCE = (
    "https://raw.githubusercontent.com/AxelFinke/monte-carlo-rcpp/"
    "2505ba9932de1956f9b716566c6c53d29eed2ed8/projects/recapture/examples/owls/data/"
)


def load(settings: Settings | None = None) -> OwlData:
    settings = settings or Settings()
    if folder := settings.data_folder("owls"):
        return replace(read(folder), origin="Owl data: real, from the named data folder.")
    folder = download_folder()
    missing = {k: v for k, v in checksums().items() if not _is_intact(folder / k, v)}
    reason = "this run made no download" if settings.offline else _download(missing, folder)
    if not missing or reason is None:
        return replace(read(folder), origin="Owl data: real, from the checksummed download.")
    origin = f"SIMULATED DATA: the real owl files are not here and {reason}."
    return replace(simulate(), origin=origin + " No result below describes real owls.")


def download_folder() -> Path:
    # A checkout keeps downloads beside their documentation, unless told of another cache.
    in_checkout = not INSTALLED and not os.environ.get("MELDING_CACHE")
    return (ROOT / "data-raw" if in_checkout else toolkit.cache_home() / "downloads") / "owls"


def checksums() -> dict[str, str]:
    lines = (ROOT / "data-raw" / "owls.sha256").read_text().splitlines()
    return {name: digest for digest, name in map(str.split, lines)}


def _is_intact(path: Path, digest: str) -> bool:
    return path.is_file() and file_hash(path) == digest


def _download(files: dict[str, str], folder: Path) -> str | None:
    """Fetch the files, and say why if that fails. A file with the wrong hash is never kept."""
    import pooch

    source = os.environ.get("MELDING_OWLS_URL", SOURCE).rstrip("/")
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
