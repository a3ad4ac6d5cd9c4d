"""Compiled leaf loops that know nothing of finance."""
