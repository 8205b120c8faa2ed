"""The files that outlast the daemon: its state file and its recording."""

import threading
from pathlib import Path

from irsctl.config import Config
from irsctl.daemon.serving import Serving
from irsctl.logs import log
from irsctl.storage.recorder import Recorder
from irsctl.storage.state_file import StateFile, StateSaver, encode_state
from irsctl.surface.waiting import Interrupted


class Keeping:
    """Raises ConfigError if another daemon has the state file.

    Nothing is moved or created before `start`, so a start that fails leaves both as they were.
    """

    def __init__(self, config: Config, record: Path | None) -> None:
        self._record = record
        self._recorder: Recorder | None = None
        self._saver: StateSaver | None = None
        self._lock, self._closed = threading.Lock(), False
        self._state = None if config.state.path is None else StateFile(config.state.path)
        if self._state:
            self._state.claim()

    def start(self, loop: Serving) -> None:
        """Have a loop that has decided nothing yet resume, and keep both files from then on."""
        with self._lock:
            if self._closed:
                raise Interrupted
            if self._state and (checkpoint := self._state.recover(loop.config)):
                loop.resume(checkpoint)
                log.info("resumed", file=str(self._state.path), states=checkpoint.states)
            if self._record:
                self._recorder = Recorder(self._record, loop.config, loop.checkpoint())
                loop.recorder = self._recorder
            if self._state:
                self._saver = StateSaver(
                    self._state, lambda: encode_state(loop.config, loop.checkpoint())
                )

    def status(self) -> dict[str, object]:
        return {
            "recording": self._recorder and self._recorder.status(),
            "state_file": self._saver and self._saver.status(),
        }

    def close(self) -> None:
        with self._lock:
            if self._closed:
                return
            self._closed = True
        if self._recorder:
            self._recorder.close()
        if self._saver:
            self._saver.close()
        if self._state:
            self._state.release()
