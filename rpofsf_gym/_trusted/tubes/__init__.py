"""Tubes: how far the plant can stray from a plan under the backup law."""
