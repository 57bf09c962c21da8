"""The `melding` command: its options, and what each of its commands does.

This is the top of the package, and may import any of it. It imports nothing heavy until the
arguments are known to be good, so that `--help` is quick.
"""

import sys
from collections.abc import Sequence

from .options import parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)

    from melding import MeldingError
    from melding.toolkit import exit_quickly

    from . import commands

    exit_quickly()
    try:
        return commands.execute(options)
    except MeldingError as error:
        problem = " ".join(str(error).split("\n"))
    except OSError as error:
        problem = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except KeyboardInterrupt:
        print("melding: interrupted; run it again to resume", file=sys.stderr)
        return 130
    print(f"melding: {problem}", file=sys.stderr)
    return 2
