"""What a history of vehicles teaches: always how long the next, other vehicle will take."""
