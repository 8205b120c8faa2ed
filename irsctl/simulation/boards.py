"""Starts a simulated board at each of the configuration's ports and addresses."""

import ipaddress
import os
from contextlib import ExitStack, closing
from pathlib import Path

from irsctl.config import Config
from irsctl.config.boards import BUILT_IN
from irsctl.config.explain import bad_value
from irsctl.config.surface import Panel
from irsctl.errors import ConfigError
from irsctl.surface.opening import board_spec, wirings
from irsctl.text import quote
from sim_backend.assembly import Assembly, Mounting
from sim_backend.board import BoardProcess, BoardSpec
from sim_backend.firmware import TILE_ELEMENTS


def start_boards(config: Config, resources: ExitStack) -> Assembly:
    table = config.surface
    connections = wirings(table)
    if table.driver not in BUILT_IN:
        allowed = "one of irsctl's own, as there is no simulated board for other drivers"
        raise ConfigError(bad_value("surface.driver", table.driver, allowed))
    boards, mountings = [], []
    for index, wiring in enumerate(connections):
        board = _start(board_spec(table, config.sim, wiring, index), wiring.panels[0])
        boards.append(resources.enter_context(closing(board)))
        mountings += [
            Mounting(index, ((panel.tile or 1) - 1) * TILE_ELEMENTS, *panel.placement)
            for panel in wiring.panels
        ]
    return Assembly(boards, mountings, table.state_bits, table.stuck)


def _start(spec: BoardSpec, panel: Panel) -> BoardProcess:
    if isinstance(panel.port, int):
        spec = spec._replace(address=(_loopback_host(panel), panel.port))
    else:
        spec = spec._replace(link=str(_free_port_path(panel)))
    try:
        return BoardProcess(spec, report_latches=True)
    except OSError as error:
        problem = f"{panel.key}.port = {quote(panel.port)} cannot be created: {error}"
        raise ConfigError(problem) from None


def _loopback_host(panel: Panel) -> str:
    host = str(panel.host)
    try:
        is_loopback = ipaddress.ip_address(host).is_loopback
    except ValueError:
        is_loopback = host == "localhost"
    if not is_loopback:
        allowed = 'a loopback address for the simulated board, such as "127.0.0.1"'
        raise ConfigError(bad_value(f"{panel.key}.host", host, allowed))
    return host


def _free_port_path(panel: Panel) -> Path:
    """Return the path, if a link there could neither replace nor shadow anything of the user's."""
    path = Path(os.path.expanduser(str(panel.port)))
    left_by_a_sim = os.path.islink(path) and os.readlink(path).startswith("/dev/pts/")
    in_dev = Path(os.path.realpath(path.parent)).parts[1:2] == ("dev",)
    if in_dev or (os.path.lexists(path) and not left_by_a_sim):
        allowed = 'a free path outside /dev for the simulated board, such as "/tmp/irsctl-surface"'
        raise ConfigError(bad_value(f"{panel.key}.port", panel.port, allowed))
    return path
