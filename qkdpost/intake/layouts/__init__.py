"""Layouts: what a table's columns mean, whatever container they came from."""
