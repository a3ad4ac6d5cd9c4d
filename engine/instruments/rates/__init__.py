"""Interest-rate products. Each is a claim on one currency's curve."""
