"""How rows become sufficient statistics, and how they are read again for residuals."""
