"""A real flowgraph for the iq meter. Run it with GNU Radio's own Python: ADDRESS ADDRESS.

Each line of input is a tone's amplitude, and is answered once that has reached both sinks. The
second stream is 20 dB weaker, and has vectors, tags and a key.
"""

import sys
import time

from gnuradio import analog, blocks, gr, zeromq

RATE, SIZE, VLEN, BUFFER = 1e6, gr.sizeof_gr_complex, 16, 1024

graph, gain = gr.top_block(), blocks.multiply_const_cc(1)
plain = zeromq.pub_sink(SIZE, 1, sys.argv[1], 100, False)
tagged = zeromq.pub_sink(SIZE, VLEN, sys.argv[2], 100, True, -1, "iq")
tone = analog.sig_source_c(RATE, analog.GR_COS_WAVE, 12345, 1)
graph.connect(tone, blocks.throttle(SIZE, RATE), gain, plain)
graph.connect(
    gain,
    blocks.multiply_const_cc(0.1),
    blocks.stream_to_tagged_stream(SIZE, 1, 500, "packet"),
    blocks.stream_to_vector(SIZE, VLEN),
    tagged,
)
graph.start(BUFFER)
for line in sys.stdin:
    gain.set_k(float(line))
    changed_by = gain.nitems_written(0) + BUFFER
    while min(plain.nitems_read(0), VLEN * tagged.nitems_read(0)) < changed_by:
        time.sleep(0.001)
    print("set", flush=True)
graph.stop()
graph.wait()
