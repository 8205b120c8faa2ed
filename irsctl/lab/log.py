"""The log of a sweep or an optimisation: one row per reading, which `irsctl fit` reads as it is."""

import itertools
import os
from collections import defaultdict, deque
from collections.abc import Sequence
from datetime import UTC, datetime
from io import BytesIO, FileIO
from pathlib import Path
from typing import NamedTuple

import numpy as np

from irsctl.config import Config
from irsctl.errors import BadInput
from irsctl.files.limits import listing, naming
from irsctl.files.opening import open_input
from irsctl.files.patterns import PatternShape, to_hex
from irsctl.files.tables import TextFile, TornRow, complex_number, reading
from irsctl.meter.sampler import Sample
from irsctl.model.channel import Patterns
from irsctl.storage.writing import check_output, file_kind, write_whole
from irsctl.text import printable, quote

VERSION = 1
DECIMALS = 4


class Entry(NamedTuple):
    """`labels` are numbers that describe the pattern, such as its angles."""

    time: str
    labels: Sequence[float]
    pattern: Patterns
    sample: Sample


class Log:
    """Nothing is written before the first reading, and an earlier file is never lost.

    Args:
        path: None keeps the readings in memory only.
        job: goes into each row with the version. As the last cell, it shows that a row is whole.
        labels: the names of the columns between the time and the pattern.

    Attributes:
        notes: what was done with an earlier file, for the user.
    """

    def __init__(self, path: Path | None, job: str, config: Config, labels: Sequence[str]) -> None:
        table, users, self._links = config.surface, config.system.users, config.size.links
        if path is not None:
            check_output(path)
            file_kind(path, "csv")
        powers = ["power_dbm"] if users == 1 else [f"power_dbm_{user}" for user in range(users)]
        places = np.ndindex(self._links) if config.reads_channel else ()
        channel = ["_".join(map(str, ["channel", *place])) for place in places]
        self._names = ["probe", "time", *labels, "pattern", *powers, *channel, "format"]
        self._path, self._format, self._bits = path, f"{job}/{VERSION}", table.state_bits
        self._shape = PatternShape(table.element_count, table.state_count, table.layout())
        self._file: FileIO | None = None
        self._resumed = False
        self._unused: defaultdict[bytes, deque[Sample]] = defaultdict(deque)
        self.entries: list[Entry] = []
        self.notes: list[str] = []

    def resume(self) -> None:
        """Take in the readings that the file holds. Raises BadInput if it is another job's."""
        if self._path is None:
            raise BadInput("resuming needs a log")
        name = printable(str(self._path))
        if not self._path.exists() or not self._path.stat().st_size:
            self.notes.append(f"{name} holds nothing to resume, so this is a new run")
            return
        with naming(self._path, self.notes) as notes, open_input(self._path) as content:
            if not isinstance(content, TextFile):
                raise BadInput("expected a log in CSV")
            self.entries, self._resumed = self._entries_in(content.text(), notes), True
        for entry in self.entries:
            if not np.isnan(entry.sample.power_dbm).any():
                self._unused[entry.pattern.tobytes()].append(entry.sample)

    def recall(self, pattern: Patterns) -> Sample | None:
        """Return the next of the earlier run's readings under this pattern, if any is left."""
        readings = self._unused.get(pattern.tobytes())
        return readings.popleft() if readings else None

    def add(self, pattern: Patterns, sample: Sample, labels: Sequence[float] = ()) -> Sample:
        """Return the reading as written, so that a resumed run goes the same way."""
        now = datetime.now(UTC).isoformat(timespec="milliseconds")
        sample = sample._replace(power_dbm=np.round(sample.power_dbm, DECIMALS))
        entry = Entry(now, labels, pattern.copy(), sample)
        self.entries.append(entry)
        if self._path is None:
            return sample
        if self._file is None:
            self._start(self._path)
            return sample
        row = self._row(len(self.entries) - 1, entry)
        try:
            while row:
                row = row[self._file.write(row) :]
        except OSError as error:
            raise OSError(f"cannot write {self._path}: {error.strerror}") from None
        return sample

    def close(self) -> None:
        if self._file is not None:
            with self._file:
                os.fsync(self._file.fileno())

    def _start(self, path: Path) -> None:
        target = Path(os.path.realpath(path))
        if not self._resumed and target.exists() and target.stat().st_size:
            names = (target.with_stem(f"{target.stem}.{number}") for number in itertools.count(1))
            kept = target.rename(next(name for name in names if not os.path.lexists(name)))
            self.notes.append(printable(f"the earlier {target.name} is now {kept.name}"))
        with write_whole(path) as file:
            file.write(",".join(self._names).encode() + b"\n")
            file.writelines(itertools.starmap(self._row, enumerate(self.entries)))
        self._file = FileIO(path, "a")

    def _row(self, number: int, entry: Entry) -> bytes:
        labels = (f"{label:.12g}" for label in entry.labels)
        power_dbm, channel = entry.sample
        powers = ["" if np.isnan(power) else f"{power:.{DECIMALS}f}" for power in power_dbm]
        for gain in () if channel is None else channel.ravel().tolist():
            powers.append(f"{gain.real}{gain.imag:+}j" if gain == gain else "")
        pattern = to_hex(entry.pattern, self._bits)
        cells = str(number), entry.time, *labels, pattern, *powers, self._format
        return ",".join(cells).encode() + b"\n"

    def _entries_in(self, text: str, notes: list[str]) -> list[Entry]:
        whole, _, last = text.rpartition("\n")
        if whole and last.strip() and self._format not in last:
            notes.append("its last row was cut short, and is measured again")
            text = whole
        if text.strip() == ",".join(self._names):
            return []
        data, place = text.encode(), self._names.index("pattern")
        table = TextFile(BytesIO(data), len(data)).table(lambda ends: None)
        if [name.lower() for name in table.names] != self._names:
            found, wanted = listing(table.names), listing(self._names)
            raise BadInput(f"cannot resume: it has the columns {found}; this run has {wanted}")
        entries = []
        for line, cells in table.rows:
            end = place + 1 + self._links[0]
            numbers = [reading(cell) for cell in cells[2:place] + cells[place + 1 : end]]
            gains = [complex_number(cell or "nan") for cell in cells[end:-1]]
            try:
                if cells[-1] != self._format:
                    raise TornRow(f"its format is {quote(cells[-1])}, not {self._format}")
                if None in numbers or None in gains:
                    raise TornRow("a number cannot be read")
                pattern = self._shape.from_text([cells[place]], bare_hex=False)
            except TornRow as fault:
                table.torn[line] = str(fault)
                continue
            values, time = np.array(numbers), cells[1].replace(",", " ").replace('"', "")
            channel = np.array(gains, np.complex128).reshape(self._links) if gains else None
            sample = Sample(values[place - 2 :], channel)
            entries.append(Entry(time, list(values[: place - 2]), pattern, sample))
        if table.torn:  # going on would write the file again without it
            line = min(table.torn)
            raise BadInput(f"cannot resume: line {line}: {table.torn[line]}")
        return entries
