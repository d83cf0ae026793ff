"""The solver that hands a passage to scipy: for stiff flows, and those that cannot be traced."""
