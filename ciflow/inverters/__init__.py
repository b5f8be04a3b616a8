"""What an inverter gives at a voltage. Both engines solve with this one model."""
