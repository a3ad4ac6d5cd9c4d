"""Requests, and their positions resolved to weighted claims."""
