"""What switches show of their ports and cables."""
