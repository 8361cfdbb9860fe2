"""All that is peculiar to AequilibraE 2 and its projects."""
