"""Scenario models: how the real world gets from today to a market state at the horizon."""
