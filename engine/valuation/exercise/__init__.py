"""Bounds on the price of an option that is exercised by a trained rule."""
