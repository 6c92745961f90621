"""A guard for each way in which counts can mislead."""
