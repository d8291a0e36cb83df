"""What running for months costs, and whether it stays right."""
