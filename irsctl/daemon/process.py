"""The daemon as a process.

A worker thread runs the loop. The main thread takes signals and sends the status, so that both
stay prompt while the worker compiles, solves a long block or waits on a slow link.
"""

import gc
import os
import threading
import time
from contextlib import ExitStack, closing
from pathlib import Path

from irsctl.config import Config
from irsctl.daemon.checks import advise, check_run
from irsctl.daemon.endpoints import Endpoints
from irsctl.daemon.keeping import Keeping
from irsctl.daemon.loop import Loop
from irsctl.daemon.service import ServiceManager, read_again
from irsctl.daemon.serving import Serving
from irsctl.daemon.status import LinkLog, StatusReporter
from irsctl.feed.inbox import CsiInbox
from irsctl.logs import log
from irsctl.stopping import ReloadRequest, StopRequest
from irsctl.surface.opening import open_surface
from irsctl.surface.surface import greet
from irsctl.surface.waiting import Interrupted, Waiter

_STATUS_INTERVAL_S = 0.5
_TICK_S = 0.1
_WORKER_GRACE_S = 0.5


def run_daemon(
    config: Config, source: Path, record: Path | None, stop: StopRequest, reload: ReloadRequest
) -> None:
    """Serve until `stop` is requested, with `config` as read from the file `source`.

    Raises ConfigError or BadInput if a port, address or file cannot be used.
    """
    check_run(config, source, record)
    with ExitStack() as resources:
        keeping = resources.enter_context(closing(Keeping(config, record)))
        _Daemon(config, stop, keeping, resources).run(source, reload)
    log.info("stopped")


class _Daemon:
    def __init__(
        self, config: Config, stop: StopRequest, keeping: Keeping, resources: ExitStack
    ) -> None:
        self._config, self._stop, self._keeping = config, stop, keeping
        self._manager = resources.enter_context(closing(ServiceManager()))
        self._loop: Serving | None = None
        self._loop_has_moved = False
        self._reporter: StatusReporter | None = None
        self._link_logs: list[LinkLog] = []
        self._failure: Exception | None = None
        self._endpoints = Endpoints(config, resources)
        self._inbox, self._publisher = self._endpoints.inbox, self._endpoints.publisher
        self._surface = resources.enter_context(
            open_surface(config.surface, config.sim, Waiter(self._while_waiting))
        )

    def run(self, source: Path, reload: ReloadRequest) -> None:
        worker = threading.Thread(target=self._work, name="loop", daemon=True)
        worker.start()
        try:
            self._supervise(source, reload)
        finally:
            self._stop.request()
            self._manager.stopping()
            worker.join(_WORKER_GRACE_S)
            self._keeping.close()
        if worker.is_alive():
            # It is in the compiler or a kernel, which cannot be interrupted. Its sockets are not
            # ours to close, so leave them to the operating system.
            self._surface.close()
            log.info("stopped")
            os._exit(0)
        if self._failure is not None:
            raise self._failure

    def _supervise(self, source: Path, reload: ReloadRequest) -> None:
        due_s = 0.0
        while not self._stop.wait(_TICK_S):
            for link_log in self._link_logs:
                link_log.update()
            loop, reporter = self._loop, self._reporter
            if loop is None or reporter is None:
                continue
            if reload.take():
                with self._manager.reloading():
                    if config := read_again(source, loop.config):
                        loop.reload(config)
            if self._loop_has_moved and self._manager.keep_alive():
                self._loop_has_moved = False
            if time.monotonic() >= due_s:
                due_s = time.monotonic() + _STATUS_INTERVAL_S - _TICK_S / 2
                own = self._keeping.status() | {"lifetime": loop.lifetime_status()}
                self._endpoints.announce(reporter.report() | own)

    def _work(self) -> None:
        try:
            loop = self._start_loop()
            while not self._stop.requested:
                self._loop_has_moved = True
                loop.serve_next()
        except Interrupted:
            pass
        except Exception as error:
            self._failure = error
            self._stop.request()

    def _start_loop(self) -> Serving:
        config, surface = self._config, self._config.surface
        advise(config)
        greet(self._surface)
        log.info("loading kernels; the first start compiles them")
        loop = self._make_loop()
        # numba leaves so many objects that a full collection would stall the loop.
        gc.freeze()
        gc.enable()
        self._surface.maintain()
        self._keeping.start(loop)
        log.info(
            "ready",
            scheme=config.system.scheme,
            adjustment=config.system.adjustment,
            driver=surface.driver,
            elements=surface.element_count,
            csi=config.csi.address,
            decisions=config.decisions.bind,
        )
        self._link_logs = [LinkLog(board) for board in self._surface.boards]
        self._manager.ready()
        self._loop, self._reporter = loop, StatusReporter(loop)
        return loop

    def _make_loop(self) -> Serving:
        if isinstance(self._inbox, CsiInbox):
            return Loop(self._config, self._inbox, self._surface, self._publisher)
        from irsctl.daemon.sounding_loop import SoundingLoop  # scipy is slow to import

        return SoundingLoop(self._config, self._inbox, self._surface, self._publisher)

    def _while_waiting(self) -> None:
        if self._stop.requested:
            raise Interrupted
        self._loop_has_moved = True
        self._inbox.collect()
