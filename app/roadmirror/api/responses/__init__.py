"""What the routes answer with: schemas, formats, errors, and the cache of large answers."""
