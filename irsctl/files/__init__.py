"""Reading users' channels, logs and patterns, as they are really saved."""
