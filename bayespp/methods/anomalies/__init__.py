"""Any model, on standardised anomalies."""
