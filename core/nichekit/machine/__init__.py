"""What this machine and this process allow."""
