"""Requests and results: the pydantic models that are also the OpenAPI schema."""
