"""Model text: its grammar, its statements and their expression trees."""
