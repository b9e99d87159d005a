"""Reading the files that users bring, as people and spreadsheets save them, and writing tables back."""
