"""The configuration file, and the loops that it describes."""
