"""Estimators: from measurements to a centre and a set that holds the true state."""
