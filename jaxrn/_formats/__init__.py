"""Users' files: models, SBML and tables."""
