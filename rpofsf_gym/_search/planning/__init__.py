"""Planners: they propose input sequences to the checker, and are not trusted."""
