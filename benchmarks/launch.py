"""Running a measurement in a process of its own, and printing tables."""

import argparse
import json
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

OUTPUT = Path("output")


def launch(
    *arguments: object, ranks: int = 1, python: str = sys.executable, env: Any = None, script: str = "measure.py"
) -> dict[str, Any]:
    """Return the figures that a script prints for these arguments, and under "log" all else that it prints."""
    words = [str(argument) for argument in arguments]
    print(f"measuring {' '.join(words)} on {ranks} rank(s)", file=sys.stderr, flush=True)
    command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [
        python,
        str(Path(__file__).with_name(script)),
        *words,
    ]
    log = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=env).stdout
    return json.loads(next(line for line in log.splitlines() if line.startswith("{"))) | {"log": log}


def run_studies(description: str | None, *studies: Callable[[], None]) -> None:
    """Run the study that the command line names, or else all."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("study", nargs="?", choices=[study.__name__ for study in studies], help="the default is all")
    chosen = parser.parse_args().study
    for study in studies:
        if chosen in (None, study.__name__):
            study()


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    print("", *(f"| {' | '.join(map(str, line))} |" for line in lines), "", sep="\n", flush=True)
