"""A pricing job's Greeks: differences of closed forms, or of values along common paths."""
