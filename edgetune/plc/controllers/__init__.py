"""PID blocks: their profiles, modes, units and the writes that change them."""
