"""Streams random channels, 100 states a second for ten seconds, from GNU Radio to irsctl.

irsctl run --config configs/gnuradio.toml
python3 examples/gnuradio_flowgraph.py [CSI_ADDRESS]
"""

import sys

from gnuradio import analog, blocks, gr, zeromq

USERS, ELEMENTS = 2, 30  # as in the configuration
STATES_PER_S, STATES = 100, 1000
VLEN = USERS * (1 + ELEMENTS)  # user 0's direct path and elements, then the next user's
address = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555"

throttle = blocks.throttle(gr.sizeof_gr_complex * VLEN, STATES_PER_S)
throttle.set_max_noutput_items(1)  # send each state at once, not in bursts

graph = gr.top_block()
graph.connect(
    analog.noise_source_c(analog.GR_GAUSSIAN, 1e-6),  # your channel estimator goes here
    blocks.stream_to_vector(gr.sizeof_gr_complex, VLEN),
    blocks.head(gr.sizeof_gr_complex * VLEN, STATES),
    throttle,
    zeromq.pub_sink(gr.sizeof_gr_complex, VLEN, address, 100, True),  # timeout in ms, pass_tags
)
graph.run()
