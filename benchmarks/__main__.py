"""python -m benchmarks [NAME ...] prints one row of a Markdown table for each benchmark."""

import os
import sys

# One core each, and no bars among the results. These must be set before numpy is imported.
os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "TQDM_DISABLE": "1"}


def main(names: list[str]) -> int:
    from melding.engines import EngineError
    from melding_paper.book.colophon import hardware

    from . import alarms, conflict, pairs, rescue, scaling, waits

    modules = waits, pairs, scaling, rescue, alarms, conflict
    groups = [(module.HEADER, module.BENCHMARKS) for module in modules]
    known = [name for _, benchmarks in groups for name in benchmarks]
    if unknown := set(names) - set(known):
        print(f"expected some of {', '.join(known)}; found {', '.join(unknown)}", file=sys.stderr)
        return 2
    print(hardware())
    for header, benchmarks in groups:
        if chosen := [name for name in benchmarks if not names or name in names]:
            print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
        for name in chosen:
            try:
                row = benchmarks[name]()
            except EngineError as error:
                row = (name, f"not run: {error}")
            print("| " + " | ".join(row) + " |", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
