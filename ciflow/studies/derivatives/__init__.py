"""The derivatives of results (readings) by inputs (causes), at solutions."""
