"""PEtab problems, in formats 1 and 2."""
