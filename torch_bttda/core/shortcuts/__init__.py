"""What makes the paper's algorithms fast or stable, without changing what they find."""
