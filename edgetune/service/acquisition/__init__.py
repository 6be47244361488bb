"""Reading and writing PLCs: connections, samples, and the age of each read."""
