"""From AFs to indices, intervals and tests. Nothing here asks which method made the AFs."""
