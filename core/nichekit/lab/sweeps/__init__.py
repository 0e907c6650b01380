"""Many runs: planning them, keeping their folder, running them, and comparing them."""
