"""Methods that fit one formula: EMOS, its Bayesian form, and boosting."""
