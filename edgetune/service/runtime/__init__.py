"""What the process needs to run: tasks, clock, logs, metrics and notices."""
