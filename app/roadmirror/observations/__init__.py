"""Travel times and GPS fixes: read, checked, and combined by slot."""
