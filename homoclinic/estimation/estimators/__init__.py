"""The methods behind `estimate`, one a file. They work on plain arrays."""
