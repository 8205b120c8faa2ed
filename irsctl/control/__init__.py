"""A channel in, a decision out, with no I/O: the one core that every way of running drives."""
