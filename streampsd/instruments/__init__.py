"""What is known of sensors: their response files, units of motion, and Peterson's models."""
