"""Links to PLCs, one driver for each protocol."""
