from tests.databases import postgres, state

__all__ = ["postgres", "state"]
