"""From an estimator's rows to its fit: paths propose, and the mixture engine chooses."""
