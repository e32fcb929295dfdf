"""The live map: its page, and the data that the page reads."""
