"""A run from its input to its results: these modules join the readers and the intake to the pipeline."""
