"""Running independent tasks in this process, in threads or on a Dask cluster.

Work must be divided into tasks by the data alone, and never by the number of threads or workers, so
that the results are the same on every machine.
"""
