"""What the endpoints answer with: schemas, formats, errors, and the cache of large answers."""
