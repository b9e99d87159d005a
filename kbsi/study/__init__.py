"""The study: what the user asks for, validated before any run."""
