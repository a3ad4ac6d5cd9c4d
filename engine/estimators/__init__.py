"""The estimators, which see a portfolio only as a nested problem.

Unless it cites a paper or a derivation, a constant in this folder is a heuristic that trades time
against width. `benchmarks.speed` measures the first, and `benchmarks.coverage` checks the bounds.
"""
