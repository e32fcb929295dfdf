"""A simulated city, its traffic and its probe vehicles."""
