"""SBML and Antimony, through the optional python-libsbml and antimony packages."""
