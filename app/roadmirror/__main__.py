"""``python -m roadmirror``."""

from roadmirror.cli import main

main()
