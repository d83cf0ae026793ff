"""Laws of extreme values, fitted to data."""
