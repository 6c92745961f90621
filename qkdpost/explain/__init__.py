"""Reason codes as sentences, with diagnoses and advice. No length, id or decision depends on these words."""
