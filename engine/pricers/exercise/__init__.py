"""Early exercise: a grid for one lognormal asset, and trained stopping rules for all else."""
