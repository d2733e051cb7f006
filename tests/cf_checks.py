"""Check NetCDF files against the Climate and Forecast (CF) conventions."""

import numpy as np


def cf_violations(path):
    """Return the errors and failed checks that the IOOS compliance checker reports for CF 1.10."""
    from compliance_checker.suite import CheckSuite

    suite = CheckSuite()
    suite.load_all_available_checkers()
    results, errors = suite.run_all(suite.load_dataset(str(path)), ["cf:1.10"])["cf:1.10"]
    # The value of a check is either a boolean, or a pair of the score and the maximum score.
    failed = [
        check for check in results if check.value is False or np.ptp(np.ravel(check.value) * 1)
    ]
    return [*errors, *(message for check in failed for message in check.msgs or [check.name])]
