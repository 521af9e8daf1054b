"""Where runs are made: in this thread, by an executor, or as the jobs of a queue."""
