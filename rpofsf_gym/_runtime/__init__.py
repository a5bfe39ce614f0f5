"""The filter and the wrappers, which apply only what the checker accepted."""
