"""The floor for the daemon's latency: take a frame, make one pty round trip, publish a reply.

python -m benchmarks.relay CSI_ADDRESS DECISIONS_ADDRESS sub|pull
"""

import os
import sys
import tty

import zmq

_COMMAND, _ANSWER, _REPLY = bytes(22), bytes(10), b'{"type":"decision"}'.ljust(300)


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
    while True:
        feed.recv()
        os.write(host, _COMMAND)
        os.read(host, 4096)
        publisher.send(_REPLY)


if __name__ == "__main__":
    main(*sys.argv[1:])
