"""Design under uncertainty, against brute force."""
