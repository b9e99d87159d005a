"""What a table of runs shows about its inputs: their law, exact relations, and what the runs leave out."""
