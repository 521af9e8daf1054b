"""What a run returns beyond one number, and the quantities and limits that are asked of it."""
