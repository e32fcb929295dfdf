"""The durable log, on SQLite or PostgreSQL: the truth that the live state is computed from."""
