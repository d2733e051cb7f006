"""Running independent tasks in this process, in threads or on a Dask cluster.

The way in which a computation is divided into tasks must depend only on the data, and never on the
number of threads or Dask workers, so that the results are the same on every machine.
"""
