"""A job's life: the tasks that run its steps, and the supervisor of each loop."""
