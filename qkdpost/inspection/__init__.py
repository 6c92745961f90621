"""Guessing what a table's names mean, for `inspect` and `init`. Nothing that computes a length imports this."""
