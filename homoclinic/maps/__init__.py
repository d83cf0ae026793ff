"""Concrete maps, each written as a user would write it."""
