"""Guesses that a proof asks for. It holds for any answer, so a bad one only loosens a bound."""
