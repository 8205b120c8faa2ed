"""A daemon's status, from outside its process: as words, as a live screen and as metrics."""
