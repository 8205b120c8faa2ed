"""The floor for the daemon's latency: take a frame, make one pty round trip, publish a reply.

python -m benchmarks.relay CSI_ADDRESS DECISIONS_ADDRESS sub|pull

It polls as the daemon does, for as long, since a sleeping core can be slow to wake.
"""

import os
import select
import sys
import time
import tty

import zmq

_COMMAND, _ANSWER, _REPLY = bytes(22), bytes(10), b'{"type":"decision"}'.ljust(300)
_AWAKE_S, _EVENTS, _READABLE = 500e-6, int(zmq.EVENTS), int(zmq.POLLIN)


def main(csi: str, decisions: str, kind: str) -> None:
    board, host = os.openpty()
    tty.setraw(host)
    if os.fork() == 0:
        os.close(host)
        try:
            while os.read(board, 4096):
                os.write(board, _ANSWER)
        finally:  # reading fails once the relay has gone
            os._exit(0)
    context = zmq.Context()
    feed = context.socket(zmq.SUB if kind == "sub" else zmq.PULL)
    publisher = context.socket(zmq.XPUB)
    publisher.bind(decisions)
    publisher.recv()
    if kind == "sub":
        feed.subscribe(b"")
    feed.connect(csi)
    receive, option, watched = feed.recv, feed.get, (host,)
    while True:
        until_s = time.monotonic() + _AWAKE_S
        while not option(_EVENTS) & _READABLE and time.monotonic() < until_s:
            os.sched_yield()
        receive()
        os.write(host, _COMMAND)
        os.sched_yield()
        until_s = time.monotonic() + _AWAKE_S
        while not select.select(watched, (), (), 0)[0] and time.monotonic() < until_s:
            os.sched_yield()
        os.read(host, 4096)
        publisher.send(_REPLY)


if __name__ == "__main__":
    main(*sys.argv[1:])
