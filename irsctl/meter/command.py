"""A program of the user's that prints the powers. It is run for each reading, with no shell."""

import contextlib
import os
import selectors
import shutil
import signal
import subprocess
import time

from irsctl.config.explain import bad_value
from irsctl.config.meter import MeterTable
from irsctl.errors import ConfigError
from irsctl.meter.contract import Meter, MeterError, MeterSettings, numbers_in
from irsctl.text import decode_text, quote

_MOST_BYTES = 1 << 16
_LOOK_S = 0.05


class CommandMeter(Meter):
    def __init__(self, settings: MeterSettings, table: MeterTable) -> None:
        super().__init__(settings)
        program = os.path.expanduser(table.command[0])
        if os.sep in program:
            program = os.path.abspath(os.path.join(table.folder, program))
        if shutil.which(program) is None:
            allowed = "an executable program, then each argument by itself, as no shell is used"
            raise ConfigError(bad_value("meter.command", table.command, allowed))
        self._command, self._folder = [program, *table.command[1:]], table.folder
        self._running: subprocess.Popen[bytes] | None = None

    def read(self) -> list[float]:
        try:
            # In a group of its own, so that whatever it starts can be ended with it.
            process = subprocess.Popen(
                self._command,
                cwd=self._folder,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                process_group=0,
            )
        except OSError as error:
            raise MeterError(f"it cannot be run: {error.strerror}") from None
        with process:
            self._running = process
            try:
                output, errors = self._listen(process)
            finally:
                self.close()
        if process.returncode:
            last_words = "".join(
                f": {quote(line)}" for line in errors.strip().split("\n")[-1:] if line
            )
            raise MeterError(f"it ended with status {process.returncode}{last_words}")
        return numbers_in(output, self.settings)

    def close(self) -> None:
        process, self._running = self._running, None
        if process is not None and process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)

    def _listen(self, process: "subprocess.Popen[bytes]") -> tuple[str, str]:
        """Return its output and the end of its errors, once it has ended."""
        assert process.stdout is not None
        assert process.stderr is not None
        output, errors = bytearray(), bytearray()
        give_up_s = time.monotonic() + self.settings.timeout_s
        with selectors.DefaultSelector() as pipes:
            pipes.register(process.stdout, selectors.EVENT_READ, output)
            pipes.register(process.stderr, selectors.EVENT_READ, errors)
            while time.monotonic() < give_up_s:
                ended = process.poll() is not None  # something that it started may keep the pipes
                ready = pipes.select(0 if ended else _LOOK_S if pipes.get_map() else 1e-3)
                if ended and not ready:
                    return decode_text(bytes(output)), decode_text(bytes(errors))
                for pipe, _ in ready:
                    pipe.data.extend(data := os.read(pipe.fd, _MOST_BYTES))
                    if not data:
                        pipes.unregister(pipe.fileobj)
                del errors[:-_MOST_BYTES]
                if len(output) > (most := max(_MOST_BYTES, self.settings.longest_answer)):
                    expected = self.settings.expected
                    raise MeterError(f"it printed more than {most >> 10} KiB; expected {expected}")
        raise MeterError(f"it did not end within {self.settings.timeout_s:g} s, meter.timeout_ms")
