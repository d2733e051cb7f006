"""Methods that fit one formula: EMOS, its Bayesian form, Program and boosting."""
