"""Many runs of one problem, and their tables."""
