"""From the files that people have to a risk request: positions, histories and curves."""
