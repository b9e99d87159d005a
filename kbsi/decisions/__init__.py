"""The best design or option under uncertainty, from the paths of one emulator."""
