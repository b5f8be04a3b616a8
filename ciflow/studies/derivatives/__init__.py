"""The derivatives of outputs (results) by inputs, at solutions. Begin at linear_model.py."""
