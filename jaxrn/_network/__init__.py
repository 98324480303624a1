"""What a network is: expressions, statements, model text and kinetics."""
