"""`--web`: a read-only server for the page in `page/`, which asks for a `View` twice a second."""

import asyncio
import importlib.util
import ipaddress
import logging
import os
import re
import socket
import threading
from collections.abc import Callable
from pathlib import Path

from threadpoolctl import threadpool_limits

from irsctl.config.explain import bad_value
from irsctl.errors import BadInput
from irsctl.monitor.listener import Listener, follow
from irsctl.monitor.view import Scene, View
from irsctl.stopping import StopRequest
from irsctl.text import quote

_PLOTLY = importlib.util.find_spec("plotly")  # only its script is needed
if not (_PLOTLY and importlib.util.find_spec("tornado")):
    raise BadInput('--web needs the extra "web": in irsctl\'s folder, run pip install ".[web]"')

from tornado.httpserver import HTTPServer  # noqa: E402
from tornado.web import Application, HTTPError, RequestHandler  # noqa: E402

_PAGE = Path(__file__).with_name("page")
_FILES = {
    "": (_PAGE / "index.html", "text/html"),
    "view.css": (_PAGE / "view.css", "text/css"),
    "view.js": (_PAGE / "view.js", "text/javascript"),
    "plotly.js": (
        Path(str(_PLOTLY.origin)).with_name("package_data") / "plotly.min.js",
        "text/javascript",
    ),
}
_HEADERS = {
    # So the browser itself refuses anything from elsewhere. Plotly writes styles and images.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'self' 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_BIND = re.compile(r"(?:(?:tcp://)?(\*|[\w.-]+|\[[0-9a-fA-F:.]+\]):)?([0-9]{1,5})", re.ASCII)
_IDLE_PEER_S = 10


class WebServer:
    """Answers from a thread of its own until it is closed. Raises BadInput.

    Attributes:
        is_open: whether other hosts can reach it.
    """

    def __init__(self, bind: str | None) -> None:
        bind = "127.0.0.1:8556" if bind is None else bind
        if not (found := _BIND.fullmatch(bind)) or int(found[2]) > 65535:
            raise BadInput(bad_value("--bind", bind, "PORT or HOST:PORT, such as 127.0.0.1:8556"))
        host = (found[1] or "127.0.0.1").replace("*", "0.0.0.0")
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            self._socket = socket.create_server((host.strip("[]"), int(found[2])), family=family)
        except (OSError, TypeError) as error:
            cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
            raise BadInput(f"cannot listen at {quote(bind)}: {cause}; change --bind") from None
        address, port, *_ = self._socket.getsockname()
        bound = ipaddress.ip_address(address)
        self.is_open, self._names = not bound.is_loopback, {"localhost", host.lower()}
        if self.is_open:
            own = socket.gethostname().lower()
            self._names |= {own, f"{own}.local", socket.getfqdn().lower()}
        self.url = f"http://{socket.gethostname() if bound.is_unspecified else host}:{port}/"
        self._view, self._loop = View(), asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._answer, name="web", daemon=True)
        self._thread.start()

    def show(self, listener: Listener, stop: StopRequest, scene: Callable[[], Scene]) -> None:
        """Pass on what `listener` hears, until `stop` is requested."""
        with threadpool_limits(1):  # or the beam's products would keep every core spinning
            for news in follow(listener, stop):
                self._view.take(news, scene())

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        self._socket.close()

    def _answer(self) -> None:
        os.nice(10)  # this thread only: on a busy host, the daemon's loop comes first
        logging.getLogger("tornado.general").setLevel(logging.ERROR)  # not each bad request
        route = r"/(.*)", _Handler, {"view": self._view, "names": self._names}
        application = Application([route], log_function=lambda _: None)
        server = HTTPServer(application, max_body_size=1, idle_connection_timeout=_IDLE_PEER_S)
        self._socket.setblocking(False)
        self._loop.call_soon(server.add_socket, self._socket)
        self._loop.run_forever()


class _Handler(RequestHandler):
    def initialize(self, view: View, names: set[str]) -> None:
        self._view, self._names = view, names

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def get(self, name: str) -> None:
        if refusal := self._refusal():
            self.set_status(403)
            self._send(refusal.encode(), "text/plain")
        elif name == "view.json":
            turn = self.get_query_argument("turn", "0")
            if not re.fullmatch("[0-9]{1,15}", turn):
                raise HTTPError(400)
            self._send(self._view.json(int(turn)), "application/json")
        elif name in _FILES:
            self._send(_FILES[name][0].read_bytes(), _FILES[name][1])
        else:
            raise HTTPError(404)

    def _send(self, body: bytes, kind: str) -> None:
        self.set_header("Content-Type", f"{kind}; charset=utf-8")
        self.write(body)

    def _refusal(self) -> str | None:
        """Any site that the user visits can have the browser ask us, even on loopback."""
        headers, name = self.request.headers, self.request.host_name
        # Another site's name can be made to resolve to this host, but an address cannot.
        if name not in self._names and not _is_address(name):
            return "This view does not answer to that name. Use its IP address."
        own = headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
        if origin := headers.get("Origin"):
            own &= origin.partition("://")[2] == self.request.host
        followed_link = self.request.path == "/" and headers.get("Sec-Fetch-Dest") == "document"
        return None if own or followed_link else "Other sites may not read this view."


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name.strip("[]"))
    except ValueError:
        return False
    return True
