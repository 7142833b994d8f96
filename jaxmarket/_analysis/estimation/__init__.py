"""Fitting parameters to observed markets: the residuals, two searches, and the standard errors."""
