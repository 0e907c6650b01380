"""Many runs: planning them, and seeing them through here or on a cluster."""
