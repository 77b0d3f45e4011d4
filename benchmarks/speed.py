"""`make bench`: print the tables of docs/performance.md."""

import logging
import sys
import warnings

from benchmarks import jobs, limits, optima, parafac2, poisson, rivals, sweeps
from benchmarks.measure import machine

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)  # pyttb logs each copy that it makes
    print(machine())
    for part in jobs, sweeps, parafac2, poisson, rivals, limits, optima:
        part.run(sys.argv[1:])
