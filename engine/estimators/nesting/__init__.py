"""The estimators that draw inner samples in every scenario: `nested` and `mlmc`."""
