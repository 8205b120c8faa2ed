"""The driver of docs/writing-a-driver.md as an installed package, and the board that it drives."""

import re
import tomllib
from pathlib import Path

import numpy as np

from firmware_protocol.packing import pack_states
from sim_backend.firmware import BoardModel

PAGE = Path(__file__).parents[2] / "docs" / "writing-a-driver.md"


def install(folder, name, drivers, source, group="irsctl.drivers"):
    """Lay a package out in `folder` as pip would. `drivers` maps names to its classes."""
    (folder / f"{name}.py").write_text(source)
    record = folder / f"{name}-1.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    entries = "".join(f"{driver} = {target}\n" for driver, target in drivers.items())
    (record / "entry_points.txt").write_text(f"[{group}]\n{entries}")


def install_example(folder):
    source, project, _ = re.findall(r"```\w+\n(.*?)```", PAGE.read_text(), re.DOTALL)
    drivers = tomllib.loads(project)["project"]["entry-points"]["irsctl.drivers"]
    install(folder, "echo_driver", drivers, source)


class EchoBoard(BoardModel):
    def __init__(self, elements, bits, on_latch):
        self._elements, self._bits, self._on_latch = elements, bits, on_latch
        self._command = re.compile(rb"\d+ ([0-%d]{%d})" % (2**bits - 1, elements))
        self._partial = b""

    def start(self):
        self._partial = b""
        self._latch(b"0" * self._elements)
        return b""

    def receive(self, data):
        *lines, self._partial = (self._partial + data).split(b"\n")
        commands = list(filter(None, map(self._command.fullmatch, lines)))
        for command in commands:
            self._latch(command[1])
        return b"".join(command[0] + b"\n" for command in commands)

    def _latch(self, digits):
        self._on_latch(pack_states(np.frombuffer(digits, np.uint8) - ord("0"), self._bits))
