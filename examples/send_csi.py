"""Sends ten random states to irsctl and prints its decisions, with only pyzmq and numpy.

irsctl run --config configs/own-csi.toml
python3 examples/send_csi.py [CSI_ADDRESS DECISIONS_ADDRESS]
"""

import struct
import sys
import time

import numpy as np
import zmq

USERS, ELEMENTS = 2, 30  # as in the configuration
csi_address, decisions_address = sys.argv[1:] or ("tcp://127.0.0.1:5555", "tcp://127.0.0.1:5556")
rng = np.random.default_rng(0)

with zmq.Context() as context, context.socket(zmq.PUSH) as csi, context.socket(zmq.SUB) as replies:
    csi.linger, replies.rcvtimeo = 1000, 60_000
    csi.connect(csi_address)
    replies.subscribe(b"")
    replies.connect(decisions_address)
    replies.recv()  # any message shows that we will not miss the first decision

    for seq in range(10):
        # Linear amplitude gains. Row k is user k: the direct path, then one value per element.
        state = 1e-6 * (rng.normal(size=(USERS, 1 + ELEMENTS, 2)) @ [1, 1j])
        header = struct.pack("<4sBBHIIQQ", b"IRSC", 1, USERS, ELEMENTS, 1, 0, seq, time.time_ns())
        csi.send(header + state.astype("<c8").tobytes())
        deadline = time.monotonic() + 10
        while (reply := replies.recv_json())["type"] != "decision" or reply["seq"] != seq:
            if time.monotonic() > deadline:
                sys.exit("no decision; see the daemon's log")
        print(reply["seq"], *reply["rate"])
