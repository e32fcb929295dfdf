"""Live travel times for every road of a city, from a few probe vehicles.

The public Python API is :mod:`roadmirror.ising` and the errors named here. The other modules
serve the command line and the HTTP API, and may change in any release.
"""

from roadmirror.errors import InputError, RoadmirrorError

__all__ = ["InputError", "RoadmirrorError", "__version__"]
__version__ = "0.1.0"
