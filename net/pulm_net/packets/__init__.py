"""Small packets for live readings. Each is of use alone, so none is cut up or given parity."""
