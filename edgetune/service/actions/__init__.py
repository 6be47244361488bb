"""What is done to one loop. Nothing here knows a job's state."""
