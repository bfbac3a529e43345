"""What only several monitors together can tell: incidents, suspects and the overview."""
