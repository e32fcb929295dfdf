"""Tables as people save and post them, and the tables that we write."""
