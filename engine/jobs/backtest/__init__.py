"""The backtest job: each day's VaR against that day's loss."""
