"""What is learned from the rolling sum, and when; and one spectrum's fit with it."""
