"""Endings: how a plan stays safe for ever after its last step."""
