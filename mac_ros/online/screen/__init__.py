"""Find the closures that the rest of the graph contradicts, before they compete for budget."""
