"""The loop, starts and progress: the only place where plans, methods and criteria meet."""
