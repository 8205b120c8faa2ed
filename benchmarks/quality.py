"""The running daemon's rates as a share of the offline optimum.

python -m benchmarks.quality
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from irsctl import Client
from tests.support import quality
from tests.support.harness import Command, served_config, write_config


def measure(case: quality.Case, scheme: str, folder: Path) -> str:
    config = served_config(**case.tables(scheme))
    path = write_config(folder / "config.toml", config)
    with Command("run", "--config", path), Client(config) as client:
        result = quality.score(partial(quality.decide_all, client), case)
    optimum, min_rate = case.optimum(scheme), np.asarray(config["system"]["min_rate"])
    weakest = f"{(result.rate / min_rate).min():.1%}" if min_rate.all() else "-"
    cells = f"{optimum:.3f}", f"{result.rate.sum() / optimum:.2%}", weakest
    return " | ".join((*cells, f"{result.worst_overspend:.0f}", f"{result.worst_rate_error:.0e}"))


def main() -> None:
    print("| Case | Scheme | Optimum | Reached | Minimum rate | Burst | Rate error |")
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        cases = quality.CASES | {"wide": quality.WIDE}
        for name, scheme in *quality.RUNS, *(("wide", scheme) for scheme in quality.WIDE.known):
            cells = measure(cases[name], scheme, Path(folder))
            print(f"| {name} | {scheme} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
