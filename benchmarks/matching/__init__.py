"""roadmirror's map matcher beside fastmm: speed on real fixes, and memory on a large network."""
