"""General numerical tools. They know nothing of bases, functions or models."""
