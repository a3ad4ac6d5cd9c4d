"""Field types, limits, errors, options and results. The pydantic models are OpenAPI schemas too."""
