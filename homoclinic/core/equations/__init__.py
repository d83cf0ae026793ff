"""A map's equations: traced from its rule, tidied, and typeset for a notebook."""
