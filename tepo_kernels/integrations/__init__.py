"""Adapters for other libraries. Importing one imports its library; importing this package imports none."""
