"""From measurements to channels: probes, fits, and the rounds that use them."""
