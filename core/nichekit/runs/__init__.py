"""Takes an experiment to its result, through one driver."""
