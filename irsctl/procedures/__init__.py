"""Ways to measure, as generators that ask for patterns and are sent readings. They do no I/O."""
