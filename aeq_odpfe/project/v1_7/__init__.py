"""All that is peculiar to AequilibraE 1.7 and its projects."""
