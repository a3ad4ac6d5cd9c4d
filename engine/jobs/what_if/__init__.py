"""The what-if job: a book's measures before and after a trade, in the same scenarios."""
