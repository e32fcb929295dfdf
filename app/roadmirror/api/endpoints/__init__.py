"""The endpoints of the API, in one small router for each topic."""
