"""From sampled losses to figures with bounds."""
