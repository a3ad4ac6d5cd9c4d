"""The estimators that fit a surface to each group's value: `regression` and `kernel`."""
