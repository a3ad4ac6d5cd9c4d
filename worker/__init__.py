"""Runs jobs on Celery workers, with their state in Redis. Nothing here is a public interface."""

__all__: list[str] = []
