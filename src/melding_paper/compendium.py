"""Where the compendium's files are: beside `src/` in a checkout, inside the installed package."""

from pathlib import Path

_PACKAGED = Path(__file__).parent / "compendium"
INSTALLED = _PACKAGED.is_dir()
ROOT = _PACKAGED if INSTALLED else Path(__file__).parents[2]
