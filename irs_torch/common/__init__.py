"""The few helpers that everything uses."""
