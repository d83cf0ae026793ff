"""Numbers, as every folder handles them: plain, traced or in wide range."""
