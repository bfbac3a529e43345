"""Local and Dask executors, and the task that they run."""
