"""What outlasts a run: recordings, the state file, and results that are written whole."""
