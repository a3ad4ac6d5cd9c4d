"""The estimators, which see a portfolio only as a nested problem."""
