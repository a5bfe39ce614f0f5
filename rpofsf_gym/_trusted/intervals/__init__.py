"""Enclosing the values and the derivatives of a model over boxes."""
